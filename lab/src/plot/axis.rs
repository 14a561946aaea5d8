//! An axis, and where a value falls on it.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};
use plotters::coord::types::RangedCoordf64;

use crate::figures::{extremes, rounded};

#[derive(Clone)]
pub(crate) struct Axis {
    pub(super) title: &'static str,
    kind: Kind,
    range: Range<f64>,
}

#[derive(Clone, PartialEq)]
enum Kind {
    FromZero,
    Linear,
    Log,
    /// The values 0, 1 and so on stand for these.
    Names(Vec<String>),
}

impl Axis {
    pub(crate) fn from_zero(title: &'static str) -> Self {
        Self::new(title, Kind::FromZero)
    }

    pub(crate) fn linear(title: &'static str) -> Self {
        Self::new(title, Kind::Linear)
    }

    pub(crate) fn log(title: &'static str) -> Self {
        Self::new(title, Kind::Log)
    }

    pub(crate) fn names(
        title: &'static str,
        names: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        Self::new(title, Kind::Names(names.into_iter().map(|name| name.to_string()).collect()))
    }

    fn new(title: &'static str, kind: Kind) -> Self {
        Self { title, kind, range: 0.0..1.0 }
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        self.along(value).is_finite()
    }

    /// The same, over a range that has all of `values` and a margin.
    pub(super) fn fitted(&self, values: impl Iterator<Item = f64>) -> Self {
        let (least, most) = extremes(values.map(|value| self.along(value)));
        let (least, most) = if least <= most { (least, most) } else { (0.0, 1.0) };
        let margin = if least < most { (most - least) * 0.04 } else { 0.5 };
        let range = match &self.kind {
            Kind::FromZero => 0.0..if most > 0.0 { most * 1.04 } else { 1.0 },
            Kind::Linear => least - margin..most + margin,
            Kind::Log => 10f64.powf(least - margin)..10f64.powf(most + margin),
            Kind::Names(names) => -0.5..names.len() as f64 - 0.5,
        };
        Self { range, ..self.clone() }
    }

    pub(super) fn label(&self, value: f64) -> String {
        match &self.kind {
            Kind::Names(names) => names.get(value as usize).cloned().unwrap_or_default(),
            _ if value >= 1e9 => format!("{}G", rounded(value / 1e9)),
            _ if value >= 1e6 => format!("{}M", rounded(value / 1e6)),
            _ if value >= 1e4 => format!("{}k", rounded(value / 1e3)),
            _ => rounded(value),
        }
    }

    fn along(&self, value: f64) -> f64 {
        if self.kind == Kind::Log { value.log10() } else { value }
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let [start, end, value] =
            [self.range.start, self.range.end, *value].map(|it| self.along(it));
        first + (f64::from(last - first) * (value - start) / (end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match &self.kind {
            _ if hint.weight().allow_light_points() => Vec::new(),
            Kind::FromZero | Kind::Linear => RangedCoordf64::from(self.range()).key_points(8),
            Kind::Names(names) => (0..names.len()).map(|place| place as f64).collect(),
            Kind::Log => {
                let steps: &[f64] =
                    if self.range.end > self.range.start * 1e3 { &[1.0] } else { &[1.0, 2.0, 5.0] };
                let ticks = (-12..=15)
                    .flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)));
                ticks.filter(|tick| self.range.contains(tick)).collect()
            }
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}
