//! Who should hold what under a view. Writing, upkeep and `stat` all go by this one account.

use datacube_overlay::{Id, Member, placement};

use crate::network::Network;
use crate::records::SegmentRecord;
use crate::wire::Holding;

/// Each member that should hold any of one item, with what.
pub(crate) type Duties<'a> = Vec<(&'a Member, Holding)>;

/// A copy for each of the core, and shards for the spares.
pub(crate) fn of_segment<'a>(network: &'a Network, record: &SegmentRecord) -> Duties<'a> {
    let copies = network.view().core().map(|member| (member, Holding::WHOLE));
    let shards = record.placement(network.view(), &network.genesis().settings).into_iter();
    copies
        .chain(shards.map(|(spare, shards)| (spare, Holding { is_whole: false, shards })))
        .collect()
}

/// An inline body is too small to code, so the core and a few spares have it whole.
pub(crate) fn of_body<'a>(network: &'a Network, key: &Id) -> Duties<'a> {
    let spares = placement::spare_holders(network.view(), &network.genesis().settings, key);
    network.view().core().chain(spares).map(|member| (member, Holding::WHOLE)).collect()
}

/// What falls to the member with `key`.
pub(crate) fn share(duties: &Duties<'_>, key: &datacube_overlay::PublicKey) -> Holding {
    let own = duties.iter().find(|(member, _)| member.contact.key == *key);
    own.map(|(_, holding)| holding.clone()).unwrap_or_default()
}
