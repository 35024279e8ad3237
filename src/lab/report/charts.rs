//! Which plots an experiment calls for, and their data.

use serde_json::Value;

use super::input::Run;
use super::section::{NAME, SOURCE, Section, shortened};

/// Settings that are raised until a system saturates. Other plots show the best run of each sweep.
const SWEPT: [&str; 2] = ["batch", "load"];

/// Beyond these, a plot cannot be read, and the table has to do.
const MAX_SERIES: usize = 16;
const MAX_CATEGORIES: usize = 24;
const MAX_DETAILED_RUNS: usize = 6;

const TPS: (&str, &str, &str) = ("throughput", "/tps", "transactions a second");
const LATENCY: (&str, &str, &str) =
    ("latency", "/latency_ms/mean", "mean ms from proposal to commit");
const PUSHES: (&str, &str, &str) =
    ("pushes", "/pushes_per_node_height", "pushes per node and height");

pub struct Chart {
    pub name: String,
    pub title: String,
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
    pub label: String,
    /// Series of one family differ only in their source, and share a hue.
    pub family: String,
    pub source: String,
    pub points: Vec<(f64, f64)>,
}

pub fn of(section: &Section) -> Vec<Chart> {
    let mut charts = curves(section);
    let timers = section.varying.contains(&"tree_timer_ms");
    charts.extend(
        [TPS, LATENCY].into_iter().chain(timers.then_some(PUSHES)).filter_map(|f| bars(section, f)),
    );
    charts.extend([timeline(section), coverage(section)].into_iter().flatten());
    charts.extend(["mean", "p95"].into_iter().filter_map(|figure| regions(section, figure)));
    charts.retain(|chart| (1..=MAX_SERIES).contains(&chart.series.len()));
    for chart in &mut charts {
        if chart.series.iter().all(|series| series.source == "simulated") {
            chart.title += " (simulated)";
            chart.series.iter_mut().for_each(|series| series.label.clone_from(&series.family));
        }
    }
    charts
}

/// One series for each value of `keys` whose runs give any points.
fn series<'a>(
    runs: impl IntoIterator<Item = &'a Run>,
    keys: &[&str],
    mut points: impl FnMut(&Run) -> Vec<(f64, f64)>,
) -> Vec<Series> {
    let kin: Vec<&str> = keys.iter().copied().filter(|key| *key != SOURCE).collect();
    let mut all: Vec<Series> = Vec::new();
    for run in runs {
        let (label, points) = (run.label(keys), points(run));
        match all.iter_mut().find(|series| series.label == label) {
            Some(series) => series.points.extend(points),
            None if points.is_empty() => {}
            None => all.push(Series {
                label,
                family: run.label(&kin),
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
    if !SWEPT.iter().any(|key| section.varying.contains(key)) {
        return Vec::new();
    }
    let keys = section.varying_but(&[SWEPT[0], SWEPT[1], "validators"]);
    let point = |run: &Run| run.number(TPS.1).zip(run.number(LATENCY.1)).into_iter().collect();
    let chart = |runs: &[Run]| Chart {
        name: format!("curve-{}", runs[0].setting("validators")),
        title: format!("Latency against throughput {}", runs[0].label(&["validators"])),
        x_label: TPS.2.into(),
        y_label: LATENCY.2,
        shape: Shape::MarkedLines,
        series: series(runs, &keys, point),
    };
    let sizes = section.runs.chunk_by(|a, b| a.setting("validators") == b.setting("validators"));
    sizes.map(chart).collect()
}

fn bars(section: &Section, (name, pointer, unit): (&str, &str, &'static str)) -> Option<Chart> {
    let keys = section.varying_but(&SWEPT);
    let (axis, rest) = keys.split_first().filter(|_| section.runs.len() > 1)?;
    let mut best: Vec<&Run> = Vec::new();
    for run in &section.runs {
        match best.iter_mut().find(|other| other.label(&keys) == run.label(&keys)) {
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
    let series = series(best, rest, |run| {
        let category = Some(run.setting(axis)).filter(|value| !value.is_empty());
        let bar = |figure| (place_of(category.unwrap_or("none".into()), &mut categories), figure);
        run.number(pointer).map(bar).into_iter().collect()
    });
    (categories.len() <= MAX_CATEGORIES).then(|| Chart {
        name: name.into(),
        title: format!("{}{}{at}", name[..1].to_uppercase(), &name[1..]),
        x_label: if *axis == NAME { "run".into() } else { axis.replace('_', " ") },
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
    Some(series(&section.runs, &section.varying, points))
        .filter(|all| all.len() <= MAX_DETAILED_RUNS)
}

fn timeline(section: &Section) -> Option<Chart> {
    let points = |run: &Run| (1..).map(f64::from).zip(numbers(&run.json["timeline_tps"])).collect();
    Some(Chart {
        name: "timeline".into(),
        title: "Throughput in each second".into(),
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
        x_label: String::new(),
        y_label: "ms from proposal to commit",
        shape: Shape::Bars(names),
        series,
    })
}
