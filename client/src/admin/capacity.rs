//! How much of the users' data still fits on a fleet, and what limits that. `status` and `plan` both
//! use this.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use datacube_overlay::Settings;
use datacube_planner::classes::{self, Conditions};
use datacube_planner::placement::erasure::{NEEDED, Planner};
use datacube_planner::placement::{self, Disk, Shape, Usable};
use datacube_planner::risk_of;
use datacube_protocol::records::{Class, Sizing};

use super::units::size;
use crate::options::BucketSettings;

/// The availability that a new node is assumed to have.
const AVAILABILITY: f64 = 0.95;
/// So many Online-coded shards are as large as the data.
const ONLINE_SHARDS: f64 = 16.0;
/// Unusable space is worth a mention from this fraction of all the disks.
const NOTABLE: f64 = 0.02;

/// One node, real or planned.
#[derive(Debug, Clone)]
pub struct Machine {
    pub name: String,
    /// Case does not count.
    pub site: Option<String>,
    /// Clusters are numbered from 0.
    pub cluster: usize,
    pub is_core: bool,
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl Machine {
    fn site_key(&self) -> Option<String> {
        self.site.as_ref().map(|site| site.to_lowercase())
    }

    fn capacity_bytes(&self) -> u64 {
        self.used_bytes.saturating_add(self.free_bytes)
    }
}

/// What a fleet can still store in one class.
#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// The users' data that fits, with all the protection that the fleet can give it.
    pub usable_bytes: u64,
    /// The free space that would be left over then.
    pub unusable_bytes: u64,
    /// Which site or node has most of that space, if there is much.
    pub limit: Option<String>,
    /// Whether data that is written now survives the loss of any one site.
    pub survives_site: bool,
}

/// `None` if the class cannot be used on so few nodes, or depends on the owner's cloud.
pub fn forecast(
    machines: &[Machine],
    bucket: &BucketSettings,
    settings: &Settings,
) -> Option<Forecast> {
    let mut sites = BTreeMap::new();
    let disk = |(seed, machine): (u64, &Machine)| {
        let next = sites.len();
        let site = *sites.entry(machine.site_key().ok_or(seed)).or_insert(next);
        Disk { seed, site, cluster: machine.cluster, weight: machine.capacity_bytes() }
    };
    let disks = Vec::from_iter((0..).zip(machines).map(disk));
    let shape = shape_of(bucket, machines.len(), settings)?;
    // No node holds enough shards to rebuild a copy by itself.
    let least_nodes = if matches!(shape, classes::Shape::Lean { .. }) { 3 } else { 1 };
    let free = Vec::from_iter(machines.iter().map(|machine| machine.free_bytes));
    let of_usable = |usable: Usable, data_per_place: f64| Forecast {
        usable_bytes: (usable.place_bytes as f64 * data_per_place) as u64,
        unusable_bytes: sum(usable.unusable_bytes.iter().copied()),
        limit: limit(machines, &usable.unusable_bytes),
        survives_site: usable.caps.site.is_some() && machines.len() >= least_nodes,
    };
    let (shape, data_per_place) = match shape {
        classes::Shape::Replicated { copies } => (Shape::copies(copies), 1.0),
        classes::Shape::Archive { needed, shards } => {
            (Shape { is_even: true, ..Shape::shards(shards, needed) }, needed.into())
        }
        // The copy and the shards must be apart, as two copies must.
        classes::Shape::Lean { shards } => {
            (Shape::copies(2), 2.0 / (1.0 + f64::from(shards) / ONLINE_SHARDS))
        }
        classes::Shape::Hybrid { shards } => {
            return Some(Forecast {
                survives_site: sites.len() > 1,
                ..hybrid(machines, shards, settings)
            });
        }
        classes::Shape::Erasure { .. } => {
            return Some(of_usable(Planner::new(disks).usable(&free), NEEDED.into()));
        }
        _ => return None,
    };
    Some(of_usable(placement::usable(&disks, &free, shape, true), data_per_place))
}

fn shape_of(bucket: &BucketSettings, nodes: usize, settings: &Settings) -> Option<classes::Shape> {
    let mut conditions = Conditions::new(AVAILABILITY, nodes.try_into().ok()?).ok()?;
    conditions.core_size = settings.core_size.into();
    conditions.holders_per_shard = settings.holders_per_shard.into();
    conditions.has_erasure = true;
    let risk = risk_of(bucket.nines.into());
    match Sizing::of(bucket.class) {
        Sizing::Stretch => Some(classes::Shape::Hybrid { shards: bucket.shards() }),
        Sizing::StretchWithMargin => Some(classes::Shape::Lean { shards: bucket.shards() }),
        Sizing::Copies => Some(classes::Shape::Replicated { copies: bucket.copies.into() }),
        Sizing::CodeForTarget => Some(conditions.archive(risk)?.shape),
        Sizing::CheapestClass => Some(conditions.quotes(risk).ok()?.first()?.shape),
        Sizing::Fleet => Some(conditions.erasure()),
        Sizing::UploadPlan => None,
    }
}

/// `hybrid` has no weights, so the first nodes to fill set each cluster's limit, unless the fleet as a
/// whole runs out first.
fn hybrid(machines: &[Machine], shards: u32, settings: &Settings) -> Forecast {
    let mut clusters = BTreeMap::<usize, Vec<&Machine>>::new();
    machines.iter().for_each(|machine| clusters.entry(machine.cluster).or_default().push(machine));
    let seats = usize::from(settings.core_size).min(machines.len());
    let in_shards = f64::from(settings.holders_per_shard) * f64::from(shards) / ONLINE_SHARDS;
    let in_cores = clusters.values().map(|members| hybrid_room(members, seats, in_shards));
    let cost = seats as f64 + in_shards.min((machines.len() - seats) as f64);
    let free = sum(machines.iter().map(|machine| machine.free_bytes));
    let usable_bytes = sum(in_cores).min((free as f64 / cost) as u64);
    let unusable_bytes = free.saturating_sub((usable_bytes as f64 * cost) as u64);
    let total = sum(machines.iter().map(Machine::capacity_bytes));
    let limit =
        (unusable_bytes as f64 >= NOTABLE * total as f64 && unusable_bytes > 0).then(|| {
            format!(
                "hybrid puts a whole copy on each core node, so {} of the disk cannot be used",
                size(unusable_bytes)
            )
        });
    Forecast { usable_bytes, unusable_bytes, limit, survives_site: false }
}

/// How much `hybrid` data a cluster has room for. It takes writes while a quorum of its core has room,
/// in two sites if it has them, and so do half of its spares. A nearly full node gives its seat to a
/// larger one. The shards are `in_shards` times the size of the data.
fn hybrid_room(members: &[&Machine], seats: usize, in_shards: f64) -> u64 {
    let copies = members.iter().filter(|it| it.is_core).map(|it| it.used_bytes).max().unwrap_or(0);
    let room = |it: &Machine| match it.is_core {
        true => it.free_bytes,
        false => it.capacity_bytes().saturating_sub(copies),
    };
    let mut largest_first = members.to_vec();
    largest_first.sort_by_key(|it| Reverse(room(it)));
    // Sites come before size: each site's largest node has a seat before any site's second.
    let mut turns = BTreeMap::new();
    let turn = |(index, machine): (usize, &&Machine)| {
        let turn: &mut usize = turns.entry(machine.site_key().ok_or(index)).or_default();
        *turn += 1;
        (*turn, Reverse(room(machine)), machine.free_bytes)
    };
    let mut core = Vec::from_iter(largest_first.iter().enumerate().map(turn));
    core.sort_unstable();
    let in_second_site = core.get(1).filter(|(turn, ..)| *turn == 1).map(|(_, room, _)| room.0);
    let mut spares = Vec::from_iter(core.drain(seats.min(core.len())..).map(|(.., free)| free));
    spares.sort_unstable();
    let per_spare = (in_shards / spares.len() as f64).min(1.0);
    let in_spares = spares.get(spares.len() / 2).map(|free| (*free as f64 / per_spare) as u64);
    core.sort_unstable_by_key(|(_, room, _)| *room);
    let in_quorum = core.get(2 * seats / 3).map_or(0, |(_, room, _)| room.0);
    in_second_site.into_iter().chain(in_spares).fold(in_quorum, u64::min)
}

/// Names the site with the most unusable space, or the node if that space is all on one.
fn limit(machines: &[Machine], unusable: &[u64]) -> Option<String> {
    let total = sum(machines.iter().map(Machine::capacity_bytes)) as f64;
    let mut sites = BTreeMap::<_, Vec<usize>>::new();
    for (index, machine) in machines.iter().enumerate() {
        sites.entry(machine.site_key().ok_or(index)).or_default().push(index);
    }
    let left = |members: &[usize]| sum(members.iter().map(|index| unusable[*index]));
    let members = sites.values().max_by_key(|members| left(members))?;
    let worst = members.iter().copied().max_by_key(|index| unusable[*index])?;
    let is_on_one =
        members.len() > 1 && unusable[worst] as f64 > (1.0 - NOTABLE) * left(members) as f64;
    let (what, members) = match &machines[worst].site {
        Some(site) if !is_on_one && sites.len() > 1 => (format!("site {site}"), &members[..]),
        _ => (format!("node {}", machines[worst].name), &[worst][..]),
    };
    let percent =
        100.0 * sum(members.iter().map(|index| machines[*index].capacity_bytes())) as f64 / total;
    (left(members) as f64 > NOTABLE * total).then(|| {
        format!("{what} is {percent:.0}% of the disk; {} of it cannot be used", size(left(members)))
    })
}

/// Sums with saturation, because a faulty node may report any number.
pub(super) fn sum(numbers: impl Iterator<Item = u64>) -> u64 {
    numbers.fold(0, u64::saturating_add)
}

/// The settings of a new bucket of `class`.
pub fn bucket_of(class: Class) -> BucketSettings {
    BucketSettings { class, ..BucketSettings::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIB: u64 = 1 << 40;

    fn of(class: Class, disks: &[(&str, u64)]) -> Forecast {
        let machine = |(node, (site, size)): (usize, &(&str, u64))| Machine {
            name: format!("n{node}"),
            site: Some(site.to_string()).filter(|site| !site.is_empty()),
            cluster: 0,
            is_core: false,
            used_bytes: 0,
            free_bytes: size.saturating_mul(TIB),
        };
        let machines = Vec::from_iter(disks.iter().enumerate().map(machine));
        forecast(&machines, &bucket_of(class), &Settings::default()).unwrap()
    }

    fn tebibytes(forecast: &Forecast) -> f64 {
        (forecast.usable_bytes as f64 / TIB as f64 * 10.0).round() / 10.0
    }

    #[test]
    fn the_site_or_the_node_that_is_too_large_is_named() {
        let site = of(Class::Replicated, &[("attic", 4), ("attic", 4), ("shed", 1), ("flat", 1)]);
        assert_eq!((tebibytes(&site), site.survives_site), (2.0, true));
        assert_eq!(
            site.limit.unwrap(),
            "site attic is 80% of the disk; 4.0 TiB of it cannot be used"
        );

        let node = of(Class::Replicated, &[("home", 7), ("home", 1), ("home", 1), ("home", 1)]);
        assert_eq!((tebibytes(&node), node.survives_site), (1.5, false));
        assert_eq!(node.limit.unwrap(), "node n0 is 70% of the disk; 5.5 TiB of it cannot be used");

        let even = of(Class::Replicated, &[("", 2), ("", 2), ("", 1), ("", 1)]);
        assert_eq!((tebibytes(&even), even.limit), (2.0, None));
    }

    #[test]
    fn hybrid_fills_when_two_of_the_core_do_or_the_spares_or_the_second_site() {
        for (sites, expected) in [
            (&["", "", "", ""][..], 4.0),
            (&["", "", "", "", ""], 1.0),
            (&["a", "a", "b", "c", "d"], 2.0),
            (&["a", "a", "a", "b"], 2.0),
        ] {
            let disks = Vec::from_iter(sites.iter().copied().zip([16, 16, 4, 2, 1]));
            assert_eq!(tebibytes(&of(Class::Hybrid, &disks)), expected, "{sites:?}");
        }
    }

    #[test]
    fn one_node_holds_its_whole_disk_and_no_claim_overflows() {
        for class in [Class::Hybrid, Class::Replicated] {
            assert_eq!(tebibytes(&of(class, &[("", 2)])), 2.0);
            assert!(tebibytes(&of(class, &[("", u64::MAX), ("", 1), ("", 1), ("", 1)])) <= 1.5);
        }
    }
}
