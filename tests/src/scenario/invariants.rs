//! What must hold of the views at every moment, and of the network once it is left in peace.

use datacube_node::{Class, Client, Error, ObjectName};
use datacube_overlay::{Id, Member, Role, View};
use datacube_rig::{Rig, eventually};
use datacube_storage::Reader;

use super::Counts;

/// Every view that any node has been seen to believe.
#[derive(Default)]
pub(super) struct Views {
    by_epoch: std::collections::BTreeMap<u64, Vec<View>>,
    latest: Vec<View>,
}

impl Views {
    /// No id is owned by two clusters at one epoch, or has two terms of which neither came first.
    pub(super) fn check(&mut self, rig: &Rig, counts: &mut Counts) {
        for network in (0..rig.size()).filter_map(|node| Some(rig.node(node)?.network())) {
            for view in network.clusters().iter().map(|cluster| cluster.view()) {
                let peers = self.by_epoch.entry(view.epoch()).or_default();
                if !peers.contains(view) {
                    let rival = peers.iter().find(|other| other.span().overlaps(&view.span()));
                    assert!(
                        rival.is_none(),
                        "two clusters own the same keys: {view:?} and {rival:?}"
                    );
                    peers.push(view.clone());
                }
            }
        }
        let latest =
            Vec::from_iter(rig.network().clusters().iter().map(|cluster| cluster.view().clone()));
        if !self.latest.is_empty() {
            let starts =
                |views: &[View]| Vec::from_iter(views.iter().map(|view| view.span().first()));
            let only_in = |a: &[View], b: &[View]| {
                starts(a).iter().filter(|at| !starts(b).contains(at)).count() as u64
            };
            counts.add("splits", only_in(&latest, &self.latest));
            counts.add("merges", only_in(&self.latest, &latest));
            let era =
                |views: &[View]| views.iter().map(|view| view.era().number()).max().unwrap_or(0);
            counts.add("failovers", era(&latest).saturating_sub(era(&self.latest)));
        }
        let was_out = |id: &Id| {
            let is_in = |view: &View| view.members().iter().any(|member| member.id == *id);
            !self.latest.iter().any(is_in)
                && self.by_epoch.values().flatten().any(|view| {
                    is_in(view)
                        && self
                            .latest
                            .iter()
                            .any(|last| last.span().contains(id) && last.epoch() > view.epoch())
                })
        };
        let members = latest.iter().flat_map(View::members);
        counts.add(
            "returns after the timeout",
            members.filter(|member| was_out(&member.id)).count() as u64,
        );
        self.latest = latest;
    }
}

/// Whether the members are exactly the nodes that are running, each in its place with its own vote,
/// and each knows it.
pub fn is_settled(rig: &Rig) -> bool {
    let network = rig.network();
    let views = || network.clusters().iter().map(|cluster| cluster.view());
    let members = || views().flat_map(View::members);
    let running = (0..rig.size()).filter(|node| rig.node(*node).is_some()).count();
    let seats = usize::from(network.genesis().settings.core_size).min(running);
    members().count() == running
        && members().all(|member| {
            let number = rig.number(&member.id);
            member.is_staying()
                && member.votes == (member.role == Role::Core)
                && rig.node(number).is_some_and(|node| {
                    node.network().owner(&member.id) == network.owner(&member.id)
                })
                && member.contact.address == rig.address(number)
        })
        && views().all(|view| !view.has_yielded() && view.core().count() == seats)
}

/// Waits until no node keeps a catalog from before a failover.
pub(super) async fn until_merged(client: &Client) {
    eventually("every catalog was merged", async || {
        client.reports().await.is_ok_and(|all| all.values().all(|it| it.unmerged_catalogs == 0))
    })
    .await;
}

/// Whether no site has two seats more in a core than another site that has a spare there.
pub async fn are_seats_spread(client: &Client) -> bool {
    client.fetch_records().await;
    let site = |member: &Member| client.node_site(&member.id).ok_or(member.id);
    client.network().clusters().iter().map(|cluster| cluster.view()).all(|view| {
        let seats =
            |member: &Member| view.core().filter(|other| site(other) == site(member)).count();
        let most = view.core().map(seats).max().unwrap_or(0);
        view.spares().all(|spare| seats(spare) + 1 >= most)
    })
}

/// Whether any running node's disk has a part of the object that is not its to hold.
pub async fn has_surplus(rig: &Rig, client: &Client, name: &ObjectName) -> Result<bool, Error> {
    let object = client.open(name).await?;
    let stat = client.stat(&object).await?;
    let network = client.network();
    let (twins, running) = (usize::from(network.genesis().settings.holders_per_shard), || {
        (0..rig.size()).filter(|n| rig.node(*n).is_some())
    });
    let count = |prefix: &[u8]| {
        running()
            .map(|node| rig.store(node).keys(prefix, None, 999).map_or(0, |keys| keys.len()))
            .sum::<usize>()
    };
    let home = network.owner(&Id([0; 32])).view();
    let bodies = home.core().count() + twins * (network.clusters().len() - 1).clamp(1, 2);
    let is_exact = stat.segments.iter().all(|segment| {
        let (home, key) = (network.owner(&segment.key).view(), &segment.key.0[..]);
        let is_outside = |id: &Id| network.clusters().len() == 1 || !home.span().contains(id);
        let (copies, twins) = match object.class() {
            Class::Hybrid => (home.core().count(), twins),
            Class::Replicated => (running().count().min(3), 1),
            class => (usize::from(class == Class::Lean), 1),
        };
        let is_listed = |(index, holders): (u32, &Vec<Id>)| {
            holders.is_empty() || !segment.unused.contains(&index)
        };
        let is_in_place = |holders: &Vec<Id>| {
            holders.len() <= twins
                && (object.class() != Class::Hybrid || holders.iter().all(is_outside))
        };
        count(&[b"c", key].concat()) == copies
            && count(&[b"s", key].concat()) == segment.shards.iter().flatten().count()
            && segment.shards.iter().all(is_in_place)
            && (0..).zip(&segment.shards).all(is_listed)
    });
    Ok(!stat.is_healthy() || !is_exact || stat.inline_copies.len() > bodies)
}
