//! Which plots an experiment calls for, and their data.

use serde_json::Value;

use super::input::Run;
use super::section::{NAME, SOURCE, Section, cut_to, shortened};

/// Settings that are raised until a system saturates. Other plots show the best run of each sweep.
const SWEPT: [&str; 2] = ["batch", "load"];

/// Beyond these, a plot cannot be read, and the table has to do.
const MAX_SERIES: usize = 16;
const MAX_CATEGORIES: usize = 24;
const MAX_DETAILED_RUNS: usize = 6;

/// What fits in one row of a legend.
const MAX_LEGEND_CHARS: usize = 70;

const TPS: (&str, &str, &str) = ("throughput", "/tps", "transactions a second");
const LATENCY: (&str, &str, &str) =
    ("latency", "/latency_ms/mean", "mean ms from proposal to commit");
const PUSHES: (&str, &str, &str) =
    ("pushes", "/pushes_per_node_height", "pushes per node and height");

pub struct Chart {
    pub name: String,
    pub title: String,
    /// What all series have in common, and so is left out of the legend.
    pub note: String,
    pub x_label: String,
    pub y_label: &'static str,
    pub shape: Shape,
    pub series: Vec<Series>,
}

pub enum Shape {
    Lines,
    MarkedLines,
    /// A point's x is the index of its category.
    Bars(Vec<String>),
}

pub struct Series {
    /// In the legend.
    pub label: String,
    /// Its settings in words, the source last.
    parts: Vec<String>,
    /// Series of one family differ only in their source, and share a hue.
    pub family: String,
    pub source: String,
    pub points: Vec<(f64, f64)>,
}

pub fn of(section: &Section) -> Vec<Chart> {
    let mut charts = curves(section);
    let timers = section.varies("tree_timer_ms");
    charts.extend(
        [TPS, LATENCY].into_iter().chain(timers.then_some(PUSHES)).filter_map(|f| bars(section, f)),
    );
    charts.extend([timeline(section), coverage(section)].into_iter().flatten());
    charts.extend(["mean", "p95"].into_iter().filter_map(|figure| regions(section, figure)));
    let points =
        |chart: &Chart| chart.series.iter().map(|series| series.points.len()).sum::<usize>();
    charts.retain(|chart| chart.series.len() <= MAX_SERIES && points(chart) > 1);
    charts.iter_mut().for_each(Chart::shorten_legend);
    charts
}

impl Chart {
    fn shorten_legend(&mut self) {
        if self.series.iter().all(|series| series.source == "simulated") {
            self.title += " (simulated)";
            self.series
                .iter_mut()
                .for_each(|series| series.parts.retain(|part| part != "simulated"));
        }
        let mut common = self.series[0].parts.clone();
        common.retain(|part| {
            self.series.len() > 1 && self.series.iter().all(|it| it.parts.contains(part))
        });
        self.note = cut_to(&common.join(", "), MAX_LEGEND_CHARS);
        for series in &mut self.series {
            series.parts.retain(|part| !common.contains(part));
            series.label = cut_to(&series.parts.join(", "), MAX_LEGEND_CHARS);
        }
        // A series whose runs lack the settings of the others still needs a name.
        if self.series.len() > 1 {
            self.series
                .iter_mut()
                .filter(|it| it.label.is_empty())
                .for_each(|it| it.label = "none".into());
        }
    }
}

/// One series for each value of `keys` whose runs give any points.
fn series<'a>(
    runs: impl IntoIterator<Item = &'a Run>,
    section: &Section,
    keys: &[&str],
    mut points: impl FnMut(&Run) -> Vec<(f64, f64)>,
) -> Vec<Series> {
    let kin: Vec<&str> = keys.iter().copied().filter(|key| *key != SOURCE).collect();
    let mut all: Vec<Series> = Vec::new();
    for run in runs {
        let (parts, points) = (section.words(run, keys), points(run));
        match all.iter_mut().find(|series| series.parts == parts) {
            Some(series) => series.points.extend(points),
            None if points.is_empty() => {}
            None => all.push(Series {
                label: String::new(),
                parts,
                family: section.label(run, &kin),
                source: run.setting(SOURCE),
                points,
            }),
        }
    }
    for family in all.chunk_by_mut(|a, b| a.family == b.family) {
        family.sort_by(|a, b| a.source.cmp(&b.source));
    }
    all
}

fn place_of(category: String, categories: &mut Vec<String>) -> f64 {
    let known = categories.iter().position(|known| *known == category);
    known.unwrap_or_else(|| {
        categories.push(category);
        categories.len() - 1
    }) as f64
}

/// Latency against throughput, for each size of network.
fn curves(section: &Section) -> Vec<Chart> {
    if !SWEPT.iter().any(|key| section.varies(key)) {
        return Vec::new();
    }
    let keys = section.varying_but(&[SWEPT[0], SWEPT[1], "validators"]);
    let point = |run: &Run| run.number(TPS.1).zip(run.number(LATENCY.1)).into_iter().collect();
    let chart = |runs: &[Run]| Chart {
        name: format!("curve-{}", runs[0].setting("validators")),
        title: format!("Latency against throughput {}", section.label(&runs[0], &["validators"])),
        note: String::new(),
        x_label: TPS.2.into(),
        y_label: LATENCY.2,
        shape: Shape::MarkedLines,
        series: series(runs, section, &keys, point),
    };
    let sizes = section.runs.chunk_by(|a, b| a.setting("validators") == b.setting("validators"));
    sizes.map(chart).collect()
}

fn bars(section: &Section, (name, pointer, unit): (&str, &str, &'static str)) -> Option<Chart> {
    let keys = section.varying_but(&SWEPT);
    let (axis, rest) = keys.split_first().filter(|_| section.runs.len() > 1)?;
    let mut best: Vec<&Run> = Vec::new();
    for run in &section.runs {
        match best
            .iter_mut()
            .find(|other| keys.iter().all(|key| other.setting(key) == run.setting(key)))
        {
            Some(other) if other.number(TPS.1) < run.number(TPS.1) => *other = run,
            Some(_) => {}
            None => best.push(run),
        }
        if best.len() > MAX_SERIES * MAX_CATEGORIES {
            return None;
        }
    }
    let at = if best.len() < section.runs.len() { " at the peak" } else { "" };
    let mut categories = Vec::new();
    let series = series(best, section, rest, |run| {
        let category = Some(run.setting(axis)).filter(|value| !value.is_empty());
        let bar = |figure| (place_of(category.unwrap_or("none".into()), &mut categories), figure);
        run.number(pointer).map(bar).into_iter().collect()
    });
    (categories.len() <= MAX_CATEGORIES).then(|| Chart {
        name: name.into(),
        title: format!("{}{}{at}", name[..1].to_uppercase(), &name[1..]),
        note: String::new(),
        x_label: if *axis == NAME { "run".into() } else { section.heading(axis) },
        y_label: unit,
        shape: Shape::Bars(categories),
        series,
    })
}

fn numbers(list: &Value) -> Vec<f64> {
    list.as_array().into_iter().flatten().filter_map(Value::as_f64).collect()
}

/// A series for each run, if they are few.
fn by_run(section: &Section, points: impl FnMut(&Run) -> Vec<(f64, f64)>) -> Option<Vec<Series>> {
    Some(series(&section.runs, section, &section.varying_but(&[]), points))
        .filter(|all| all.len() <= MAX_DETAILED_RUNS)
}

fn timeline(section: &Section) -> Option<Chart> {
    let points = |run: &Run| (1..).map(f64::from).zip(numbers(&run.json["timeline_tps"])).collect();
    Some(Chart {
        name: "timeline".into(),
        title: "Throughput in each second".into(),
        note: String::new(),
        x_label: "seconds".into(),
        y_label: TPS.2,
        shape: Shape::Lines,
        series: by_run(section, points)?,
    })
}

fn coverage(section: &Section) -> Option<Chart> {
    let points = |run: &Run| {
        let shares = numbers(&run.json["tree_coverage"]);
        let percent = |trees: usize| 100.0 * trees as f64 / shares.len() as f64;
        let step =
            |(at, share): (usize, &f64)| [at, at + 1].map(|trees| (100.0 * share, percent(trees)));
        shares.iter().enumerate().flat_map(step).collect()
    };
    Some(Chart {
        name: "coverage".into(),
        title: "What the trees reach without repair".into(),
        note: String::new(),
        x_label: "% of all validators reached".into(),
        y_label: "% of proposers that reach no more",
        shape: Shape::Lines,
        series: by_run(section, points)?,
    })
}

fn regions(section: &Section, figure: &str) -> Option<Chart> {
    let mut names = Vec::new();
    let series = by_run(section, |run| {
        let regions = run.json["region_latency_ms"].as_object().into_iter().flatten();
        let bar = |(name, latency): (&String, &Value)| {
            latency[figure].as_f64().map(|ms| (place_of(shortened(name), &mut names), ms))
        };
        regions.take(MAX_CATEGORIES + 1).filter_map(bar).collect()
    })?;
    (2..=MAX_CATEGORIES).contains(&names.len()).then(|| Chart {
        name: format!("regions-{figure}"),
        title: format!("Latency by region, {figure}"),
        note: String::new(),
        x_label: String::new(),
        y_label: "ms from proposal to commit",
        shape: Shape::Bars(names),
        series,
    })
}
