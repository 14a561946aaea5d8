//! Where to put a new node, so that clusters stay even in size and mixed in sites.

use crate::{Id, Label, SiteName};

/// A position for a node of `site`. `taken` has every member and every node that has been invited,
/// each with its site. `random` breaks ties, and gives the bits that make no difference.
///
/// At each bit, the node goes to the half with fewer nodes of its site, or else with fewer nodes.
pub fn choose(taken: &[(Id, Option<SiteName>)], site: Option<&SiteName>, random: Id) -> Id {
    let mut position = random;
    let mut near = Vec::from_iter(taken);
    for bit in 0..64 {
        let drawn = Label::of(&position, bit + 1);
        let (inside, outside): (Vec<_>, Vec<_>) =
            near.iter().partition(|(id, _)| drawn.contains(id));
        let crowd = |half: &[&(Id, Option<SiteName>)]| {
            let mates = half.iter().filter(|(_, other)| site.is_some() && other.as_ref() == site);
            (mates.count(), half.len())
        };
        near = if crowd(&outside) < crowd(&inside) {
            position.0[usize::from(bit / 8)] ^= 0x80 >> (bit % 8);
            outside
        } else {
            inside
        };
    }
    position
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_quarter_gets_six_of_24_nodes_and_all_four_sites_in_any_order_of_joining() {
        let orders: [fn(u8) -> u8; 2] = [|node| node % 4, |node| node / 6];
        for (seed, site_of) in (0..40u8).zip(orders.into_iter().cycle()) {
            let mut taken = Vec::new();
            for node in 0..24 {
                let site: SiteName = site_of(node).to_string().parse().unwrap();
                taken.push((choose(&taken, Some(&site), Id::of(&[seed, node])), Some(site)));
            }
            for quarter in 0..4 {
                let inside = Vec::from_iter(taken.iter().filter(|(id, _)| id.0[0] >> 6 == quarter));
                let sites = BTreeSet::from_iter(inside.iter().map(|(_, site)| site));
                assert_eq!((inside.len(), sites.len()), (6, 4), "{seed}");
            }
        }
    }
}
