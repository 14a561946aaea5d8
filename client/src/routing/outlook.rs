//! Telling from the outside which reconfigurations a cluster is about to make.

use std::time::Duration;

use datacube_overlay::policy::{self, Observer};
use datacube_overlay::{Change, Id, Member, SiteName, View};
use datacube_protocol::placement::Fleet;
use datacube_protocol::views::Cluster;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep};

use super::lookup::VIEW_TIMEOUT;
use crate::rpc::{BackOff, Peers};

/// A node says within one heartbeat interval that it is full, and its cluster acts within another.
const HEARTBEATS_TO_RESEAT: u32 = 3;
const POLL: Duration = Duration::from_millis(200);

struct Outside<'a> {
    peers: &'a Peers,
    fleet: Fleet,
    view: &'a View,
    is_up: &'a dyn Fn(&Member) -> bool,
}

impl Peers {
    /// The changes that the voters of `view` would want, if they knew what this caller does and no
    /// member had been silent for long.
    pub fn changes_due(&self, view: &View, is_up: &dyn Fn(&Member) -> bool) -> Vec<Change> {
        let fleet = self.views().fleet();
        let settings = fleet.network.settings().clone();
        let outside = Outside { peers: self, fleet, view, is_up };
        let is_working = outside.if_working(&view.span().first()).is_some();
        if is_working { policy::wanted(view, &settings, &outside) } else { Vec::new() }
    }

    /// For a writer that the clusters at `positions` have refused for want of room. If one of them is
    /// about to give a seat to a spare, waits for that. Returns whether a core has changed.
    pub(crate) fn has_reseated(&self, positions: Vec<Id>) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            let started = Instant::now();
            let epochs = || {
                Vec::from_iter(
                    positions.iter().map(|at| self.views().cluster_of(at).view().roles_epoch()),
                )
            };
            let before = epochs();
            let is_due = |at: &Id| {
                let due = self.changes_due(self.views().cluster_of(at).view(), &|it| {
                    self.may_be_up(&it.contact)
                });
                due.iter().any(|change| matches!(change, Change::Seat { .. }))
            };
            self.survey_traits(positions.clone(), started).await;
            let deadline = started + self.timers().heartbeat_interval() * HEARTBEATS_TO_RESEAT;
            while epochs() == before && positions.iter().any(is_due) && Instant::now() < deadline {
                sleep(POLL).await;
                self.survey(positions.clone(), Instant::now(), VIEW_TIMEOUT).await;
            }
            epochs() != before
        })
    }
}

impl Outside<'_> {
    fn if_working(&self, position: &Id) -> Option<View> {
        let cluster: &Cluster = self.fleet.network.cluster_of(position);
        let up = cluster.view().voters().filter(|member| self.is_ready(member));
        (up.count() >= cluster.quorum()).then(|| cluster.view().clone())
    }
}

impl Observer for Outside<'_> {
    fn silence(&self, _: &Member) -> Duration {
        Duration::ZERO
    }

    fn is_ready(&self, member: &Member) -> bool {
        (self.is_up)(member)
    }

    fn ready_left_neighbour(&self) -> Option<View> {
        self.if_working(&self.view.span().borders()[0])
    }

    fn ready_right_neighbour(&self) -> Option<View> {
        self.if_working(&self.view.span().borders()[1])
    }

    fn site(&self, member: &Member) -> Option<SiteName> {
        self.fleet.traits.site_name(&member.id).cloned()
    }

    fn is_short_of_room(&self, member: &Member) -> bool {
        self.fleet.traits.disk(&member.id).is_short_of_room
            || self.peers.is_backing_off(&member.contact.key, BackOff::Full)
    }

    fn capacity_bytes(&self, member: &Member) -> Option<u64> {
        self.fleet.traits.disk(&member.id).capacity_bytes
    }
}
