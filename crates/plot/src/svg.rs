//! Renders a chart as SVG.

use std::error::Error;

use plotters::prelude::*;

use super::chart::{Chart, Series, Style};
use super::format;
use super::scale::Scale;

const SIZE: (u32, u32) = (900, 580);
const LEGEND_HEIGHT: u32 = 40;
const LEGEND_LEFT: i32 = 122;
const LEGEND_ROW: i32 = 22;
/// The aspect ratio of the plotting area: its width divided by its height.
pub const ASPECT_RATIO: f64 = 1.7;

/// The palette of Okabe and Ito, whose colors color-blind readers can tell apart.
const COLORS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(200, 190, 30),
];
const GRAYS: [RGBColor; 3] =
    [RGBColor(70, 70, 70), RGBColor(165, 165, 165), RGBColor(150, 110, 60)];

pub fn draw(chart: &Chart) -> String {
    let mut text = String::new();
    draw_into(&mut text, chart).expect("it is in memory");
    text
}

/// Returns the position of each legend entry. An entry that does not fit its row starts a new one.
fn legend_positions(all: &[&Series]) -> Vec<(i32, i32)> {
    let (mut left, mut top) = (LEGEND_LEFT, 0);
    let position = |series: &&Series| {
        let width = 45 + 15 * series.name.chars().count() as i32 / 2;
        if left > LEGEND_LEFT && left + width > SIZE.0 as i32 {
            (left, top) = (LEGEND_LEFT, top + LEGEND_ROW);
        }
        left += width;
        (left - width, top)
    };
    all.iter().map(position).collect()
}

fn draw_into(text: &mut String, chart: &Chart) -> Result<(), Box<dyn Error>> {
    let all = || chart.series.iter().flat_map(|series| &series.points);
    let x = Scale::new(&chart.x, all().map(|at| at.0));
    let y = Scale::new(&chart.y, all().map(|at| at.1));
    let has = |scale: &Scale, value| (scale.range().start..=scale.range().end).contains(&value);
    let inside = |at: &(f64, f64)| has(&x, at.0) && has(&y, at.1);

    let shown: Vec<_> = chart.series.iter().filter(|series| !series.points.is_empty()).collect();
    let positions = legend_positions(&shown);
    let height = SIZE.1 + positions.last().map_or(0, |(_, top)| *top as u32);
    let page = SVGBackend::with_string(text, (SIZE.0, height)).into_drawing_area();
    page.fill(&WHITE)?;
    let (upper, legend) = page.split_vertically(SIZE.1 - LEGEND_HEIGHT);
    let mut plot = ChartBuilder::on(&upper)
        .caption(&chart.title, ("sans-serif", 20))
        .margin(12)
        .margin_right(40)
        .x_label_area_size(48)
        .y_label_area_size(110)
        .build_cartesian_2d(x.clone(), y.clone())?;
    plot.configure_mesh()
        .bold_line_style(RGBColor(228, 228, 228))
        .label_style(("sans-serif", 15))
        .axis_desc_style(("sans-serif", 17))
        .x_desc(format::label(&chart.x.key))
        .y_desc(format::label(&chart.y.key))
        .x_label_formatter(&|at| x.label(*at))
        .y_label_formatter(&|at| y.label(*at))
        .draw()?;

    let (mut colors, mut grays) = (COLORS.iter().cycle(), GRAYS.iter().cycle());
    for (Series { name, style, color, points }, (left, top)) in shown.into_iter().zip(positions) {
        let next = || if *style == Style::Guide { grays.next() } else { colors.next() };
        let color = color.map(|at| &COLORS[at % COLORS.len()]).or_else(next).unwrap_or(&BLACK);
        let style = if points.len() == 1 { Style::Dots } else { *style };
        for run in points.split(|at| !inside(at)).filter(|run| !run.is_empty()) {
            let run = run.iter().copied();
            match style {
                Style::Line => plot.draw_series(LineSeries::new(run, color.stroke_width(2)))?,
                Style::Guide => plot.draw_series(DashedLineSeries::new(run, 6, 5, color.into()))?,
                Style::Dots => {
                    plot.draw_series(run.map(|at| Circle::new(at, 5, color.filled())))?
                }
            };
        }
        match style {
            Style::Dots => legend.draw(&Circle::new((left + 10, top + 14), 5, color.filled()))?,
            Style::Guide => {
                let dash =
                    |from| Rectangle::new([(from, top + 13), (from + 7, top + 14)], color.filled());
                [left, left + 13].into_iter().try_for_each(|from| legend.draw(&dash(from)))?;
            }
            Style::Line => legend
                .draw(&Rectangle::new([(left, top + 13), (left + 20, top + 15)], color.filled()))?,
        }
        legend.draw(&Text::new(name.as_str(), (left + 25, top + 8), ("sans-serif", 15)))?;
    }
    Ok(page.present()?)
}
