//! Draws line charts as SVG, so that every simulation's plot looks alike.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// The picture's size in pixels: legible in a manual's column.
const SIZE: (u32, u32) = (860, 500);
/// Pixels kept for the legend, beside the curves so that it never hides one.
const LEGEND_WIDTH: u32 = 210;
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(140, 140, 140),
];

/// A chart could not be drawn.
#[derive(Debug, thiserror::Error)]
#[error("cannot draw the plot: {0}")]
pub struct PlotError(String);

/// A titled chart with labelled axes and a legend.
///
/// Points that an axis cannot show (not finite, or not positive on a log axis) are left out.
#[derive(Debug, Clone)]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    curves: Vec<(String, Vec<(f64, f64)>)>,
}

#[derive(Debug, Clone)]
struct Axis {
    label: String,
    log: bool,
}

impl Chart {
    /// An empty chart with linear axes.
    pub fn new(title: impl Into<String>, x_label: &str, y_label: &str) -> Self {
        let axis = |label: &str| Axis { label: label.to_owned(), log: false };
        Self { title: title.into(), x: axis(x_label), y: axis(y_label), curves: Vec::new() }
    }

    /// Makes the horizontal axis logarithmic.
    pub fn log_x(mut self) -> Self {
        self.x.log = true;
        self
    }

    /// Makes the vertical axis logarithmic.
    pub fn log_y(mut self) -> Self {
        self.y.log = true;
        self
    }

    /// Adds a curve that joins the points. About 24 characters of `name` fit in the legend.
    pub fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.curves.push((name.to_owned(), points.into_iter().collect()));
        self
    }

    /// Adds a curve that holds each value until the next point.
    pub fn steps(self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let mut held = None;
        let corners =
            points.into_iter().flat_map(|(x, y)| [(x, held.replace(y).unwrap_or(y)), (x, y)]);
        self.line(name, corners)
    }

    /// The chart as an SVG document.
    pub fn svg(&self) -> Result<String, PlotError> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|error| PlotError(error.to_string()))?;
        Ok(svg)
    }

    fn shows(&self, &(x, y): &(f64, f64)) -> bool {
        self.x.shows(x) && self.y.shows(y)
    }

    fn draw(&self, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let page = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let body = page.margin(12, 0, 0, 0).titled(&self.title, ("sans-serif", 22))?;
        let (left, legend) = body.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let points =
            || self.curves.iter().flat_map(|(_, all)| all).filter(|point| self.shows(point));
        let mut chart = ChartBuilder::on(&left)
            .margin(16)
            .x_label_area_size(48)
            .y_label_area_size(72)
            .build_cartesian_2d(
                self.x.scale(points().map(|point| point.0), 0.0),
                self.y.scale(points().map(|point| point.1), 0.03),
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .label_style(("sans-serif", 16))
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .draw()?;
        for ((index, (name, points)), colour) in (0..).zip(&self.curves).zip(COLOURS.iter().cycle())
        {
            let style = colour.stroke_width(2);
            let shown = points.iter().copied().filter(|point| self.shows(point));
            chart.draw_series(LineSeries::new(shown, style))?;
            let y = 28 + 24 * index;
            legend.draw(&PathElement::new([(0, y), (22, y)], style))?;
            legend.draw(&Text::new(name.as_str(), (28, y - 6), ("sans-serif", 16)))?;
        }
        page.present()
    }
}

impl Axis {
    fn shows(&self, value: f64) -> bool {
        value.is_finite() && (!self.log || value > 0.0)
    }

    /// The scale that covers `values`, with a `padding` share of its length spare at each end.
    fn scale(&self, values: impl Iterator<Item = f64>, padding: f64) -> Scale {
        let (low, high) = values
            .map(|value| if self.log { value.log10() } else { value })
            .fold(None, |span, at| Some(span.map_or((at, at), |(a, b)| (at.min(a), at.max(b)))))
            .unwrap_or((0.0, 1.0));
        let spare = if high - low > 1e-9 { (high - low) * padding } else { 0.5 };
        Scale { log: self.log, span: low - spare..high + spare }
    }
}

/// One type for both kinds of axis, so that the drawing code is not instantiated four times.
struct Scale {
    log: bool,
    /// In decades when `log` is set.
    span: Range<f64>,
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, limit: (i32, i32)) -> i32 {
        let at = if self.log { value.log10() } else { *value };
        RangedCoordf64::from(self.span.clone()).map(&at, limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let (Range { start, end }, most) = (self.span.clone(), hint.max_num_points());
        if !self.log || end - start < 0.7 {
            return RangedCoordf64::from(self.range()).key_points(hint);
        }
        let multiples: &[f64] = if end - start < 3.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
        let stride = ((end - start) / most.max(1) as f64).ceil() as i32;
        (start.floor() as i32..=end.ceil() as i32)
            .filter(|decade| decade % stride == 0)
            .flat_map(|decade| multiples.iter().map(move |times| times * 10f64.powi(decade)))
            .filter(|tick| (start..=end).contains(&tick.log10()))
            .collect()
    }

    fn range(&self) -> Range<f64> {
        let value = |at: f64| if self.log { 10f64.powf(at) } else { at };
        value(self.span.start)..value(self.span.end)
    }
}

impl ValueFormatter<f64> for Scale {
    fn format(value: &f64) -> String {
        // Rounding hides the error that adding up tick steps leaves.
        let round: f64 = format!("{value:.5e}").parse().unwrap_or(*value);
        if round == 0.0 || (1e-3..1e6).contains(&round.abs()) {
            format!("{}", round + 0.0)
        } else {
            format!("{round:e}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chart_names_its_title_axes_and_curves() {
        let chart = Chart::new("Loss <by> day", "day", "chance").log_y();
        let svg = chart.steps("lost", [(0.0, 1e-6), (1.0, 0.0), (2.0, 0.5)]).svg().unwrap();
        for text in ["Loss &lt;by&gt; day", "day", "chance", "lost", "1e-5", "0.01"] {
            assert!(svg.lines().any(|line| line == text), "{text} is missing");
        }
    }

    #[test]
    fn a_chart_with_nothing_to_span_still_draws() {
        for points in [vec![], vec![(1.0, 1.0)], vec![(f64::NAN, f64::INFINITY)]] {
            assert!(Chart::new("t", "x", "y").log_x().line("a", points).svg().is_ok());
        }
    }
}
