//! The options of `lab`.

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use datacube_lab::{EXPERIMENTS, Experiment};

#[derive(clap::Subcommand)]
pub(crate) enum Lab {
    /// Name the experiments
    List,
    /// Run one, print its figures beside the paper's, and write its tables and its plot
    Run(Rerun),
}

#[derive(clap::Args)]
pub(crate) struct Rerun {
    #[arg(value_name = "NAME", value_parser = experiment())]
    pub(crate) experiment: &'static Experiment,
    /// The same seed gives the same tables
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) seed: u64,
    /// Where to write NAME.svg, NAME.csv and any further tables, in place of earlier ones
    #[arg(long, value_name = "DIR", default_value = "lab-results")]
    pub(crate) out: PathBuf,
    /// Take fewer trials and smaller networks, to finish in seconds
    #[arg(long)]
    pub(crate) quick: bool,
    /// For attack: the nodes in each network [default: 1000 for cores of four, and 150 for the larger]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(40..=2000))]
    pub(crate) nodes: Option<u16>,
    /// For timeout: a table of when your own nodes were up, with the columns node, start and end.
    /// Times are in seconds, or like 2026-01-05 09:00:00
    #[arg(long, value_name = "FILE")]
    pub(crate) trace: Option<PathBuf>,
}

fn experiment() -> impl TypedValueParser<Value = &'static Experiment> {
    PossibleValuesParser::new(
        EXPERIMENTS.iter().map(|it| PossibleValue::new(it.name).help(it.about)),
    )
    .try_map(|name| EXPERIMENTS.iter().find(|it| it.name == name).ok_or("there is none"))
}
