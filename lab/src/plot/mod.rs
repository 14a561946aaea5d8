//! Drawing panels of lines or bars as one SVG picture.

mod axis;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

pub(crate) use self::axis::Axis;

const PANEL_WIDTH: u32 = 560;
const CHART_HEIGHT: u32 = 350;
const TITLE_HEIGHT: u32 = 50;
const LEGEND_ROW_HEIGHT: u32 = 18;
const FONT: &str = "sans-serif";
/// A line with more points than this has no marks on them.
const MAX_MARKS: usize = 16;
/// Those of Okabe and Ito, which the colour-blind can tell apart, with a violet for their yellow.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(110, 60, 170),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One chart. Points come as a label, x and y, and those with one label make a series.
pub(crate) struct Panel {
    title: String,
    x: Axis,
    y: Axis,
    /// Each has the colour of its place here.
    labels: Vec<String>,
    series: Vec<Series>,
    /// What the dashed lines are.
    dashed: Option<&'static str>,
}

struct Series {
    label: usize,
    style: Style,
    points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Line,
    Dashed,
    Bars,
}

impl Panel {
    pub(crate) fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), x, y, labels: Vec::new(), series: Vec::new(), dashed: None }
    }

    pub(crate) fn lines(self, points: impl IntoIterator<Item = (impl ToString, f64, f64)>) -> Self {
        self.add(Style::Line, points)
    }

    /// Lines to compare with, in the colours of those that have the same labels.
    pub(crate) fn dashed(
        self,
        meaning: &'static str,
        points: impl IntoIterator<Item = (impl ToString, f64, f64)>,
    ) -> Self {
        Self { dashed: Some(meaning), ..self }.add(Style::Dashed, points)
    }

    pub(crate) fn bars(self, points: impl IntoIterator<Item = (impl ToString, f64, f64)>) -> Self {
        self.add(Style::Bars, points)
    }

    fn add(
        mut self,
        style: Style,
        points: impl IntoIterator<Item = (impl ToString, f64, f64)>,
    ) -> Self {
        for (label, x, y) in points {
            let text = label.to_string();
            let label = self.labels.iter().position(|it| *it == text).unwrap_or_else(|| {
                self.labels.push(text);
                self.labels.len() - 1
            });
            let point = (self.x.can_show(x) && self.y.can_show(y)).then_some((x, y));
            match self.series.iter_mut().find(|it| (it.label, it.style) == (label, style)) {
                Some(series) => series.points.extend(point),
                None => self.series.push(Series { label, style, points: Vec::from_iter(point) }),
            }
        }
        self
    }

    fn draw_chart(&self, area: &Area<'_>) -> Result<()> {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let (x, y) =
            (self.x.fitted(points().map(|it| it.0)), self.y.fitted(points().map(|it| it.1)));
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 19))
            .margin(8)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(66)
            .build_cartesian_2d(x.clone(), y.clone())?;
        chart
            .configure_mesh()
            .x_desc(x.title)
            .y_desc(y.title)
            .x_label_formatter(&|value| x.label(*value))
            .y_label_formatter(&|value| y.label(*value))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for Series { label, style, points } in &self.series {
            let (colour, points) = (colour(*label), points.iter().copied());
            let marks = points.clone().take(if points.len() > MAX_MARKS { 0 } else { MAX_MARKS });
            match style {
                Style::Line => {
                    chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
                    chart.draw_series(marks.map(|at| Circle::new(at, 3, colour.filled())))?
                }
                Style::Dashed => {
                    chart.draw_series(DashedLineSeries::new(
                        points,
                        6,
                        4,
                        colour.stroke_width(1),
                    ))?;
                    chart.draw_series(marks.map(|at| Circle::new(at, 5, colour)))?
                }
                Style::Bars => {
                    let width = 0.8 / self.labels.len() as f64;
                    let left = |x: f64| x - 0.4 + width * *label as f64;
                    let bar = |(x, y)| {
                        Rectangle::new([(left(x), 0.0), (left(x) + width, y)], colour.filled())
                    };
                    chart.draw_series(points.map(bar))?
                }
            };
        }
        Ok(())
    }

    /// It is under the chart, where it hides nothing.
    fn draw_legend(&self, area: &Area<'_>) -> Result<()> {
        let place = |column: usize, row: usize| {
            (74 + 235 * column as i32, (LEGEND_ROW_HEIGHT as usize * row) as i32)
        };
        for (label, text) in self.labels.iter().enumerate() {
            let (x, y) = place(label % 2, label / 2);
            area.draw(&Rectangle::new([(x, y + 2), (x + 16, y + 10)], colour(label).filled()))?;
            area.draw(&Text::new(text.as_str(), (x + 22, y), (FONT, 15)))?;
        }
        if let Some(meaning) = self.dashed {
            let at = place(0, self.labels.len().div_ceil(2));
            area.draw(&Text::new(format!("Dashed: {meaning}"), at, (FONT, 15)))?;
        }
        Ok(())
    }
}

fn colour(label: usize) -> RGBColor {
    COLOURS[label % COLOURS.len()]
}

pub(crate) fn draw(title: &str, panels: &[Panel]) -> Result<String> {
    let columns = if panels.len() > 4 { 3 } else { 2 };
    let legend_rows =
        panels.iter().map(|panel| panel.labels.len().div_ceil(2)).max().unwrap_or(0) + 2;
    let (rows, height) =
        (panels.len().div_ceil(columns), CHART_HEIGHT + LEGEND_ROW_HEIGHT * legend_rows as u32);
    let mut svg = String::new();
    {
        let size = (PANEL_WIDTH * columns as u32, TITLE_HEIGHT + height * rows as u32);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        page.draw(&Text::new(title, (16, 14), (FONT, 26)))?;
        let areas = page.split_vertically(TITLE_HEIGHT).1.split_evenly((rows, columns));
        for (panel, area) in panels.iter().zip(areas) {
            let (chart, legend) = area.split_vertically(CHART_HEIGHT);
            panel.draw_chart(&chart)?;
            panel.draw_legend(&legend)?;
        }
        page.present()?;
    }
    Ok(svg)
}
