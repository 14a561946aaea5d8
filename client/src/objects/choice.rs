//! Chooses a class's parameters, such as its numbers of copies and shards, for the current network.

use std::collections::BTreeSet;
use std::sync::Arc;

use datacube_overlay::View;
use datacube_planner::classes::{Conditions, Quote, Shape};
use datacube_planner::{nines_of, risk_of};
use datacube_protocol::Error;
use datacube_protocol::placement::roster::LEAN_SHARDS_LEFT;
use datacube_protocol::records::{BucketName, Class, Kind, Recipe, Sizing};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::planner::{UploadPlanner, invalid};
use super::stored::Shortfall;
use crate::client::Client;
use crate::measurement::Measurement;
use crate::options::{BucketSettings, PutOptions};

const FULL_ARCHIVE_NODES: u32 = 14;
const LEAST_ARCHIVE_NODES: u32 = 4;
/// A `lean` segment should survive the loss of its copy and of one more node. That needs at least
/// this many nodes.
const LEAST_LEAN_NODES: u32 = 4;

/// How to encode and place each segment of an object.
#[derive(Clone)]
pub(super) enum Method {
    Fixed(Recipe),
    Planned(Arc<UploadPlanner>),
    /// The records are committed with the name. The kind has what stands in for the upload's lease.
    WithName(Kind),
}

pub(super) struct Choice {
    pub(super) class: Class,
    pub(super) method: Method,
    /// Why `auto` chose this class. `None` if the class was not chosen by `auto`.
    pub(super) reason: Option<String>,
    pub(super) shortfalls: BTreeSet<Shortfall>,
}

impl Choice {
    fn of(shape: Shape) -> Result<Self, Error> {
        let (kind, shards) = match shape {
            Shape::Replicated { copies } => (Kind::Replicated { copies: copies as u8 }, 0),
            Shape::Archive { needed, shards } => (Kind::Archive { needed: needed as u8 }, shards),
            Shape::Lean { shards } => (Kind::Lean, shards),
            Shape::Hybrid { shards } => (Kind::Hybrid, shards),
            other => return Err(Error::Invalid(format!("this release cannot store {other}"))),
        };
        Ok(Self {
            class: kind.class(),
            method: Method::Fixed(Recipe { kind, shards }),
            reason: None,
            shortfalls: BTreeSet::new(),
        })
    }

    fn quoted(mut self, quote: &Quote) -> Self {
        self.shortfalls.extend((!quote.is_enough).then_some(Shortfall::Target));
        self
    }

    fn wanting(mut self, wanted: u32, found: u32) -> Self {
        self.shortfalls.extend((found < wanted).then_some(Shortfall::Nodes { wanted, found }));
        self
    }
}

impl Client {
    /// Measures the network, and returns the planner's inputs: the number of nodes, their mean
    /// availability and the network's settings.
    pub async fn conditions(&self) -> Result<Conditions, Error> {
        let nodes = self.measure().await?;
        let network = self.network();
        let mut conditions =
            Conditions::new(Measurement::mean(&nodes), nodes.len() as u32).map_err(invalid)?;
        (conditions.core_size, conditions.holders_per_shard) =
            (network.settings().core_size.into(), network.settings().holders_per_shard.into());
        conditions.has_erasure = self.peers().admin().settings().level >= Class::Erasure.level();
        Ok(conditions)
    }

    /// The `erasure` class, for an upload to `bucket` that begins now.
    fn erasure(&self, bucket: &BucketName) -> Choice {
        let era = self.peers().views().cluster_of(&bucket.position()).view().era();
        let deadline = self.runtime().environment.wall_clock() + self.peers().timers().lease();
        let method = Method::WithName(Kind::Erasure { era, deadline: deadline.as_secs() });
        Choice { class: Class::Erasure, method, reason: None, shortfalls: BTreeSet::new() }
    }

    pub(super) fn choose<'a>(
        &'a self,
        bucket: &'a BucketName,
        settings: &'a BucketSettings,
        options: &'a PutOptions,
    ) -> BoxFuture<'a, Result<Choice, Error>> {
        Box::pin(async move {
            let risk = risk_of(settings.nines.into());
            let shards = settings.shards();
            let count = async || {
                self.sample()
                    .await
                    .iter()
                    .flat_map(View::members)
                    .filter(|it| it.is_staying())
                    .count() as u32
            };
            Ok(match Sizing::of(settings.class) {
                Sizing::Stretch => Choice::of(Shape::Hybrid { shards })?,
                Sizing::Fleet => self.erasure(bucket),
                Sizing::Copies => {
                    let copies = settings.copies.into();
                    Choice::of(Shape::Replicated { copies })?.wanting(copies, count().await)
                }
                Sizing::StretchWithMargin => {
                    let nodes = count().await;
                    let holders = nodes.max(LEAST_LEAN_NODES) - 1;
                    let shards = shards.max((LEAN_SHARDS_LEFT * holders).div_ceil(holders - 1));
                    Choice::of(Shape::Lean { shards })?.wanting(LEAST_LEAN_NODES, nodes)
                }
                Sizing::CodeForTarget => {
                    let mut conditions = self.conditions().await?;
                    // Nodes may have joined since they were last counted.
                    if conditions.nodes < LEAST_ARCHIVE_NODES {
                        self.peers().survey_all(Instant::now()).await;
                        *self.0.measured.lock().await = None;
                        conditions = self.conditions().await?;
                    }
                    let quote = conditions.archive(risk).ok_or_else(|| {
                    Error::Invalid(format!(
                        "the archive class needs at least {LEAST_ARCHIVE_NODES} nodes, and this network has {}; add nodes, or use another class",
                        conditions.nodes
                    ))
                })?;
                    Choice::of(quote.shape)?
                        .quoted(&quote)
                        .wanting(FULL_ARCHIVE_NODES, conditions.nodes)
                }
                Sizing::UploadPlan => {
                    let method = Method::Planned(Arc::new(
                        UploadPlanner::new(self, settings.nines, options.replans).await?,
                    ));
                    Choice {
                        class: settings.class,
                        method,
                        reason: None,
                        shortfalls: BTreeSet::new(),
                    }
                }
                Sizing::CheapestClass => {
                    let conditions = self.conditions().await?;
                    let quotes = conditions.quotes(risk).map_err(invalid)?;
                    let best = match quotes[0].shape {
                        Shape::Erasure { .. } => self.erasure(bucket),
                        other => Choice::of(other)?,
                    };
                    let reason = Some(reason(&conditions, &quotes, settings.nines));
                    Choice { reason, ..best.quoted(&quotes[0]) }
                }
            })
        })
    }
}

fn reason(conditions: &Conditions, quotes: &[Quote], nines: u8) -> String {
    let Conditions { nodes, availability, .. } = conditions;
    let best = &quotes[0];
    let verdict = match best.is_enough {
        true => format!("is the cheapest that gives {nines} nines"),
        false => format!(
            "is the safest there is, and gives {:.1} nines of the {nines} asked for",
            (nines_of(best.risk) * 10.0).floor() / 10.0
        ),
    };
    let nodes = if *nodes == 1 { "1 node".into() } else { format!("{nodes} nodes") };
    format!(
        "{}, at {:.2} times the data, {verdict} on {nodes} up {:.1}% of the time",
        best.shape,
        best.cost,
        availability * 100.0
    )
}
