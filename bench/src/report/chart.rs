//! Bar and line charts as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::experiment::Spread;

const FONT: &str = "sans-serif";
const INK: RGBColor = RGBColor(40, 40, 40);
const GRID: RGBColor = RGBColor(228, 228, 228);
const LEGEND_HEIGHT: u32 = 28;
const HALF_WIDTH: u32 = 540;
pub(super) const FULL_WIDTH: u32 = 1100;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

#[derive(Clone, Debug)]
pub(super) struct Series<T> {
    pub name: String,
    pub colour: RGBColor,
    pub values: Vec<T>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bar {
    pub value: f64,
    /// Drawn as a whisker.
    pub range: Option<(f64, f64)>,
    pub is_labelled: bool,
    /// The paper's figure, drawn as a ring.
    pub published: Option<f64>,
}

/// A group of bars for each label, and in it one bar for each series.
pub(super) struct Bars {
    pub title: String,
    pub unit: &'static str,
    pub width: u32,
    pub groups: Vec<String>,
    pub series: Vec<Series<Option<Bar>>>,
}

#[derive(Default)]
pub(super) struct Lines {
    pub title: String,
    pub x_unit: &'static str,
    pub y_unit: &'static str,
    /// Lines leave the chart here, so that one runaway point does not flatten the rest.
    pub y_max: Option<f64>,
    pub solid: Vec<Series<(f64, f64)>>,
    /// Each from one end to the other.
    pub whiskers: Vec<Series<[(f64, f64); 2]>>,
    /// Thin lines, not in the legend.
    pub predicted: Vec<Series<(f64, f64)>>,
    /// The paper's figures, drawn as rings.
    pub published: Vec<Series<(f64, f64)>>,
}

impl Bars {
    pub fn of_latencies(
        title: impl Into<String>,
        groups: Vec<String>,
        series: Vec<Series<Option<Bar>>>,
    ) -> Self {
        Self { title: title.into(), unit: "ms", width: FULL_WIDTH, groups, series }
    }

    pub fn svg(&self) -> Result<String> {
        let bars = self.series.iter().flat_map(|series| series.values.iter().flatten());
        let tops =
            bars.flat_map(|bar| [Some(bar.value), bar.range.map(|range| range.1), bar.published]);
        let y_max = highest(tops.flatten()) * 1.1;
        draw(self.width, &self.title, &self.series, |area| {
            let mut plot = frame(area, 0.0..self.groups.len() as f64, y_max)?;
            mesh(&mut plot, "", self.unit, 0)?;
            for (group, label) in self.groups.iter().enumerate() {
                let (x, y) = plot.backend_coord(&(group as f64 + 0.5, 0.0));
                let (left, top) = area.get_base_pixel();
                area.draw_text(label, &text(13, HPos::Center, VPos::Top), (x - left, y - top + 8))?;
            }
            let width = 0.86 / self.series.len() as f64;
            for (index, series) in self.series.iter().enumerate() {
                for (group, bar) in series.values.iter().enumerate() {
                    let centre = group as f64 + 0.07 + (index as f64 + 0.5) * width;
                    bar.map_or(Ok(()), |bar| bar.draw(&plot, centre, width * 0.92, series.colour))?;
                }
            }
            Ok(())
        })
    }
}

impl Bar {
    fn draw(self, plot: &Plot, centre: f64, width: f64, colour: RGBColor) -> Result<()> {
        let area = plot.plotting_area();
        let corners = [(centre - width / 2.0, 0.0), (centre + width / 2.0, self.value)];
        area.draw(&Rectangle::new(corners, colour.filled()))?;
        if let Some((low, high)) = self.range {
            area.draw(&PathElement::new([(centre, low), (centre, high)], INK))?;
            for end in [low, high] {
                area.draw(&PathElement::new(
                    [(centre - width / 6.0, end), (centre + width / 6.0, end)],
                    INK,
                ))?;
            }
        }
        if self.is_labelled {
            let highest = self.range.map_or(self.value, |range| range.1);
            let top = (centre, highest.max(self.published.unwrap_or(0.0)));
            let label = Text::new(
                format!("{:.0}", self.value),
                (0, -5),
                text(12, HPos::Center, VPos::Bottom),
            );
            area.draw(&(EmptyElement::at(top) + label))?;
        }
        self.published.map_or(Ok(()), |value| ring(plot, (centre, value), INK))
    }
}

impl Lines {
    /// Lines through the medians, with a whisker for each interval.
    pub fn through(series: Vec<Series<(Spread, Spread)>>) -> Self {
        let mut lines = Self::default();
        for Series { name, colour, values } in series {
            let whiskers = values.iter().flat_map(|(x, y)| {
                let across = x.interval().map(|(low, high)| [(low, y.median), (high, y.median)]);
                across
                    .into_iter()
                    .chain(y.interval().map(|(low, high)| [(x.median, low), (x.median, high)]))
            });
            lines.whiskers.push(Series { name: name.clone(), colour, values: whiskers.collect() });
            let values = values.iter().map(|(x, y)| (x.median, y.median)).collect();
            lines.solid.push(Series { name, colour, values });
        }
        lines
    }

    pub fn svg(&self) -> Result<String> {
        let all = self.solid.iter().chain(&self.predicted).chain(&self.published);
        let ends = self.whiskers.iter().flat_map(|series| series.values.as_flattened());
        let points = all.flat_map(|series| &series.values).chain(ends).copied();
        let x_max = highest(points.clone().map(|point| point.0));
        let x_min = points.clone().map(|point| point.0).fold(x_max, f64::min);
        let margin = (x_max - x_min).max(x_max / 10.0) * 0.03;
        let y_max =
            (highest(points.map(|point| point.1)) * 1.05).min(self.y_max.unwrap_or(f64::MAX));
        draw(HALF_WIDTH, &self.title, &self.solid, |area| {
            let mut plot = frame(area, x_min - margin..x_max + margin, y_max)?;
            mesh(&mut plot, self.x_unit, self.y_unit, 8)?;
            let area = plot.plotting_area();
            for (all, style) in [(&self.predicted, (0.55, 1)), (&self.solid, (1.0, 2))] {
                for series in all.iter().rev() {
                    let stroke = series.colour.mix(style.0).stroke_width(style.1);
                    area.draw(&PathElement::new(clip(&series.values, y_max), stroke))?;
                }
            }
            for series in &self.whiskers {
                for whisker in &series.values {
                    area.draw(&PathElement::new(clip(whisker, y_max), series.colour.mix(0.7)))?;
                }
            }
            // Marks would blot out a dense line, such as a distribution.
            for series in self.solid.iter().rev().filter(|series| series.values.len() < 50) {
                for point in series.values.iter().copied().filter(|point| point.1 <= y_max) {
                    area.draw(&Circle::new(point, 3, series.colour.filled()))?;
                }
            }
            let mut rings = self
                .published
                .iter()
                .flat_map(|series| series.values.iter().map(|point| (point, series.colour)));
            rings.try_for_each(|(point, colour)| ring(&plot, *point, colour))
        })
    }
}

/// The line up to where it first crosses `y_max`.
fn clip(points: &[(f64, f64)], y_max: f64) -> Vec<(f64, f64)> {
    let mut kept: Vec<_> = points.iter().copied().take_while(|point| point.1 <= y_max).collect();
    if let (Some(&(x0, y0)), Some(&(x1, y1))) = (kept.last(), points.get(kept.len())) {
        kept.push((x0 + (x1 - x0) * (y_max - y0) / (y1 - y0), y_max));
    }
    kept
}

fn draw<T>(
    width: u32,
    title: &str,
    legend: &[Series<T>],
    body: impl FnOnce(&Area) -> Result<()>,
) -> Result<String> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (width, 360)).into_drawing_area();
        root.fill(&WHITE)?;
        root.draw_text(title, &text(17, HPos::Center, VPos::Top), (width as i32 / 2, 8))?;
        let entry_width = |series: &Series<T>| 30 + 7 * series.name.len() as i32;
        let mut x = (width as i32 - legend.iter().map(entry_width).sum::<i32>()) / 2;
        for series in legend {
            root.draw(&Rectangle::new([(x, 34), (x + 11, 45)], series.colour.filled()))?;
            root.draw_text(&series.name, &text(14, HPos::Left, VPos::Center), (x + 15, 40))?;
            x += entry_width(series);
        }
        body(&root.margin(LEGEND_HEIGHT + 28, 4, 6, 16))?;
        root.present()?;
    }
    Ok(svg)
}

fn frame<'a, 'b>(area: &'a Area<'b>, x: std::ops::Range<f64>, y_max: f64) -> Result<Plot<'a, 'b>> {
    Ok(ChartBuilder::on(area)
        .x_label_area_size(42)
        .y_label_area_size(54)
        .build_cartesian_2d(x, 0.0..y_max)?)
}

fn mesh(plot: &mut Plot, x_unit: &str, y_unit: &str, x_labels: usize) -> Result<()> {
    plot.configure_mesh()
        .max_light_lines(0)
        .bold_line_style(GRID)
        .label_style((FONT, 14).into_font().color(&INK))
        .x_labels(x_labels)
        .y_labels(7)
        .x_label_formatter(&|&x| short(x))
        .y_label_formatter(&|&y| short(y))
        .x_desc(x_unit)
        .y_desc(y_unit)
        .draw()?;
    Ok(())
}

fn ring(plot: &Plot, at: (f64, f64), colour: RGBColor) -> Result<()> {
    plot.plotting_area().draw(&Circle::new(at, 4, WHITE.filled()))?;
    Ok(plot.plotting_area().draw(&Circle::new(at, 4, colour.stroke_width(2)))?)
}

fn text(size: u32, horizontal: HPos, vertical: VPos) -> TextStyle<'static> {
    (FONT, size).into_font().color(&INK).pos(Pos::new(horizontal, vertical))
}

/// Above zero even if there are no values, since an axis needs a length.
fn highest(values: impl Iterator<Item = f64>) -> f64 {
    values.filter(|value| value.is_finite()).fold(1e-3, f64::max)
}

/// Three significant digits, with k and M.
fn short(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    match rounded {
        1e6.. => format!("{}M", rounded / 1e6),
        1e3.. => format!("{}k", rounded / 1e3),
        _ => format!("{}", rounded + 0.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_ends_where_it_leaves_the_chart() {
        let points = [(0.0, 1.0), (2.0, 2.0), (4.0, 6.0), (5.0, 1.0)];
        assert_eq!(clip(&points, 4.0), [(0.0, 1.0), (2.0, 2.0), (3.0, 4.0)]);
    }

    #[test]
    fn labels_are_short() {
        assert_eq!([0.1 + 0.2, 999.9, 31_622.0, 2.5e6].map(short), ["0.3", "1k", "31.6k", "2.5M"]);
    }

    #[test]
    fn an_empty_chart_draws_and_its_title_stays_text() {
        let svg = Lines { title: "<b>".into(), ..Lines::default() }.svg().unwrap();
        assert!(svg.contains("&lt;b&gt;"));
    }
}
