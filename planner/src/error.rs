/// Why there is no answer.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An input is out of range. The text says what it must be.
    #[error("{0}")]
    Input(&'static str),
    /// Nothing within the limits meets the target.
    #[error("the target cannot be met: the best that can be had is {:.1} nines", (crate::nines_of(*least_risk) * 10.0).floor() / 10.0)]
    Unreachable {
        /// The lowest chance of failure that can be had.
        least_risk: f64,
    },
}

pub(crate) fn require(holds: bool, rule: &'static str) -> Result<(), Error> {
    holds.then_some(()).ok_or(Error::Input(rule))
}

pub(crate) fn require_availability(availability: f64) -> Result<(), Error> {
    require((0.0..=1.0).contains(&availability), "an availability must be from 0 to 1")
}

pub(crate) fn require_risk(risk: f64) -> Result<(), Error> {
    require(risk > 0.0 && risk < 1.0, "a target must be above 0 and below 1")
}
