//! Draws a chart as SVG. The backend escapes all text.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::charts::{Chart, Series, Shape};
use super::palette::Palette;

const WIDTH: u32 = 560;
const PLOT_HEIGHT: u32 = 290;
const TITLE_HEIGHT: u32 = 30;
const ROW_HEIGHT: u32 = 17;

/// About the width of a character of the labels.
const CHAR_WIDTH: usize = 7;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Axes<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&RGBColor(40, 40, 40))
}

pub fn draw(chart: &Chart, palette: &Palette) -> Result<String> {
    let legend = legend_places(&chart.series);
    let top = TITLE_HEIGHT + if chart.note.is_empty() { 0 } else { ROW_HEIGHT };
    let head = top + ROW_HEIGHT * legend.last().map_or(0, |(_, row)| row + 1);
    let mut svg = String::new();
    let whole = SVGBackend::with_string(&mut svg, (WIDTH, head + PLOT_HEIGHT)).into_drawing_area();
    whole.fill(&WHITE)?;
    whole.draw_text(chart.title.trim(), &font(18), (12, 10))?;
    let colours: Vec<_> = chart.series.iter().map(|series| palette.colour(series)).collect();
    whole.draw_text(
        &chart.note,
        &font(15).color(&RGBColor(110, 110, 110)),
        (12, TITLE_HEIGHT as i32 + 3),
    )?;
    for ((series, (x, row)), colour) in chart.series.iter().zip(legend).zip(&colours) {
        let (x, y) = (x as i32, (top + ROW_HEIGHT * row) as i32 + 3);
        whole.draw(&Rectangle::new([(x, y), (x + 10, y + 10)], colour.filled()))?;
        whole.draw_text(&series.label, &font(15), (x + 15, y))?;
    }
    draw_data(&whole, chart, &colours, head)?;
    whole.present()?;
    drop(whole);
    Ok(svg)
}

/// The x and the row of each label. A lone series without one needs no legend.
fn legend_places(series: &[Series]) -> Vec<(u32, u32)> {
    let (mut x, mut row) = (12, 0);
    let place = |series: &Series| {
        let width = (28 + CHAR_WIDTH * series.label.chars().count()) as u32;
        if x > 12 && x + width > WIDTH {
            (x, row) = (12, row + 1);
        }
        x += width;
        (x - width, row)
    };
    let lone = matches!(series, [only] if only.label.is_empty());
    series.iter().filter(|_| !lone).map(place).collect()
}

fn tick(value: &f64) -> String {
    let (value, unit) = if *value >= 10_000.0 { (value / 1000.0, "k") } else { (*value, "") };
    format!("{}{unit}", (value * 100.0).round() / 100.0)
}

/// Keeps a file's figures where the axes can be computed.
fn bounded((x, y): (f64, f64)) -> (f64, f64) {
    (x.clamp(0.0, 1e12), y.clamp(0.0, 1e12))
}

fn draw_data(whole: &Area, chart: &Chart, colours: &[RGBColor], head: u32) -> Result<()> {
    let points = || chart.series.iter().flat_map(|series| &series.points).copied().map(bounded);
    let (most_x, most_y) =
        points().fold((0.1, 0.1), |(x, y), point| (point.0.max(x), point.1.max(y)));
    let (xs, x_ticks) = match &chart.shape {
        Shape::Bars(categories) => (-0.5..categories.len() as f64 - 0.5, 0),
        _ => (0.0..most_x * 1.04, 8),
    };
    let mut axes = ChartBuilder::on(whole)
        .margin(12)
        .margin_top(head + 8)
        .x_label_area_size(42)
        .y_label_area_size(56)
        .build_cartesian_2d(xs, 0.0..most_y * 1.08)?;
    axes.configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 228, 228))
        .axis_style(RGBColor(130, 130, 130))
        .label_style(font(15))
        .x_labels(x_ticks)
        .y_labels(7)
        .x_label_formatter(&tick)
        .y_label_formatter(&tick)
        .x_desc(&chart.x_label)
        .y_desc(chart.y_label)
        .draw()?;
    for (at, (series, colour)) in chart.series.iter().zip(colours).enumerate() {
        let points = series.points.iter().copied().map(bounded);
        if let Shape::Bars(_) = chart.shape {
            let width = 0.8 / chart.series.len() as f64;
            let left = at as f64 * width - 0.4;
            let bar = |(x, y)| [(x + left, 0.0), (x + left + 0.92 * width, y)];
            axes.draw_series(points.map(|point| Rectangle::new(bar(point), colour.filled())))?;
            continue;
        }
        axes.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
        if let Shape::MarkedLines = chart.shape {
            axes.draw_series(points.map(|point| Circle::new(point, 4, colour.filled())))?;
        }
    }
    match &chart.shape {
        Shape::Bars(categories) => name_categories(whole, &axes, categories),
        _ => Ok(()),
    }
}

/// Names that would touch each other take turns between two rows.
fn name_categories(whole: &Area, axes: &Axes, categories: &[String]) -> Result<()> {
    let room = (WIDTH as usize - 80) / categories.len().max(1) / (CHAR_WIDTH - 1);
    let crowded = categories.iter().any(|name| name.chars().count() > room);
    for (at, name) in categories.iter().enumerate() {
        let (x, y) = axes.backend_coord(&(at as f64, 0.0));
        let drop = if crowded && at % 2 == 1 { 20 } else { 7 };
        let name: String = name.chars().take(2 * room).collect();
        whole.draw_text(&name, &font(14).pos(Pos::new(HPos::Center, VPos::Top)), (x, y + drop))?;
    }
    Ok(())
}
