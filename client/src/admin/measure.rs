//! Measures the availability of a network's nodes, from what their own clusters have observed.

use std::collections::BTreeMap;
use std::sync::Arc;

use datacube_overlay::{Id, Member, View, placement};
use datacube_protocol::Error;
use datacube_protocol::messages::{Attendance, GetReport};
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::client::Client;
use crate::measurement::Measurement;
use crate::quorum::to_error;
use crate::routing::VIEW_TIMEOUT;
use crate::runtime::ago;

/// How many clusters to sample. This many clusters have more nodes than any class has holders.
const CLUSTERS_SAMPLED: usize = 12;
const PROBES: usize = 48;
/// The availability that a new node is assumed to have. A short observation proves little, so a
/// node starts as if it had been observed at this availability for a while.
const PRIOR: f64 = 0.95;
/// The highest availability that a node is credited with. However reliable a node has been, its
/// disk can still fail.
const BEST: f64 = 0.99;

impl Client {
    /// Measures the availability and free space of the nodes that hold data. In a large network,
    /// only the nodes of 12 random clusters are measured. The result is cached for up to 30
    /// seconds.
    pub async fn measure(&self) -> Result<Arc<[Measurement]>, Error> {
        let mut last = self.0.measured.lock().await;
        let timers = self.peers().timers();
        if let Some((_, nodes)) =
            last.as_ref().filter(|(when, _)| when.elapsed() < timers.audit_interval())
        {
            return Ok(nodes.clone());
        }
        let views = self.sample().await;
        let (reports, failures) =
            self.peers().ask_all(views.iter().flat_map(View::members).collect(), GetReport).await;
        if reports.is_empty() {
            return Err(to_error(self.peers(), &failures));
        }
        let prior = timers.prior().as_secs_f64();
        let estimate = |seen: &Attendance| {
            (seen.up.as_secs_f64() + PRIOR * prior) / (seen.watched.as_secs_f64() + prior)
        };
        let measure = |view: &View, member: &Member| {
            let voters = view.voters().filter_map(|voter| reports.get(&voter.id));
            let seen = voters
                .filter_map(|report| report.attendance.iter().find(|(id, _)| *id == member.id));
            // Take the median, so that no single malicious voter decides the estimate.
            let mut estimates = Vec::from_iter(seen.map(|(_, seen)| estimate(seen)));
            estimates.sort_by(f64::total_cmp);
            let free = reports.get(&member.id).map(|it| {
                it.capacity_bytes.map_or(u64::MAX, |all| all.saturating_sub(it.used_bytes))
            });
            let availability =
                estimates.get(estimates.len() / 2).map_or(PRIOR, |estimate| estimate.min(BEST));
            Measurement { id: member.id, availability, free_bytes: free.unwrap_or(0) }
        };
        let members =
            views.iter().flat_map(|view| view.members().iter().map(move |member| (view, member)));
        let nodes = members
            .filter(|(_, member)| member.is_staying())
            .map(|(view, member)| measure(view, member));
        Ok(last.insert((Instant::now(), nodes.collect())).1.clone())
    }

    /// The current views of every cluster, or of a random sample of clusters in a large network.
    pub(crate) fn sample(&self) -> BoxFuture<'_, Vec<View>> {
        Box::pin(async move {
            let probes = Vec::from_iter(
                placement::hash_chain(&Id(self.runtime().environment.random())).take(PROBES),
            );
            let sample = || {
                let network = self.network();
                let mut places = BTreeMap::new();
                let all = network.clusters().iter().map(|cluster| cluster.view().span().first());
                for place in probes.iter().copied().chain(all) {
                    if places.len() < CLUSTERS_SAMPLED {
                        places.entry(network.cluster_of(&place).view().span()).or_insert(place);
                    }
                }
                places
            };
            // Repeat, because a refresh may show that cached clusters have split, which changes the
            // sample.
            for _ in 0..3 {
                self.peers()
                    .survey(
                        sample().into_values(),
                        ago(self.peers().timers().audit_interval()),
                        VIEW_TIMEOUT,
                    )
                    .await;
            }
            sample()
                .values()
                .map(|place| self.peers().views().cluster_of(place).view().clone())
                .collect()
        })
    }
}
