//! Keeps a node that cannot be called attached to a few relays that work. Each renewal also keeps its
//! router's mapping alive, and shows whether its public address has changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datacube_client::rpc::likely_relays;
use datacube_overlay::traversal::{Traversal, looks_public};
use datacube_overlay::{Member, PublicKey};
use datacube_protocol::Level;
use datacube_protocol::messages::{Attach, Exposure};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::state::{Attachment, Relays};

const WANTED: usize = 3;
/// While it has too few relays that work, a node also keeps up to this many that do not.
const MAX_DOUBTFUL: usize = 3;
const RENEWAL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
const ATTACH_TIMEOUT: Duration = Duration::from_secs(3);
/// A call through a relay takes two round trips of its own and two of the relay's.
const TEST_TIMEOUT: Duration = Duration::from_secs(3);
const TEST_PERIOD: Duration = Duration::from_secs(15);
/// A member that has failed as a relay is passed over for this long, if there is another.
const PASSED_OVER: Duration = Duration::from_secs(30);

pub(crate) async fn run(relays: Arc<Relays>) {
    let Ok(traversal) = relays.traversal() else { return };
    let mut failed = BTreeMap::new();
    let mut tested = Instant::now();
    loop {
        let needs_relays =
            relays.own.read(|own| own.exposure != Exposure::Listed || own.is_translated);
        // A newcomer knows the level from the settings that it saved, or else finds it out by asking.
        let node = &relays.node;
        let is_level_one = node.peers.admin().settings().level == Level::ONE
            && node.logs.at(&node.id).is_some_and(|held| held.log.level() == Level::ONE);
        let Some(me) = relays.member().filter(|_| needs_relays && !is_level_one) else {
            relays.own.update(|own| own.attachments.clear());
            sleep(RETRY).await;
            continue;
        };
        failed.retain(|_, at: &mut Instant| at.elapsed() < 10 * PASSED_OVER);
        let tests = tested.elapsed() >= TEST_PERIOD;
        if tests {
            tested = Instant::now();
        }
        let chosen = choose(&relays, &me, &failed);
        relays.own.update(|own| {
            own.attachments.retain(|key, _| chosen.iter().any(|it| it.contact.key == *key));
        });
        let outcomes =
            join_all(chosen.iter().map(|relay| renew(&relays, traversal, relay, tests))).await;
        for (relay, _) in chosen.iter().zip(outcomes).filter(|(_, works)| !works) {
            failed.insert(relay.contact.key, Instant::now());
        }
        let has_any = relays.own.read(|own| !own.attachments.is_empty());
        sleep(if has_any { RENEWAL } else { RETRY }).await;
    }
}

/// The members to be attached to: those that work, and if they are too few, others.
fn choose(relays: &Relays, me: &Member, failed: &BTreeMap<PublicKey, Instant>) -> Vec<Member> {
    let network = relays.node.views().network();
    let traits = relays.node.peers.admin().traits();
    let attached = relays.own.read(|own| own.attachments.clone());
    let works = |member: &Member| attached.get(&member.contact.key).map(|it| it.works);
    let failed_at = |member: &Member| failed.get(&member.contact.key).copied();
    let pick = |mut others: Vec<&Member>| {
        let mut chosen =
            Vec::from_iter(others.extract_if(.., |it| works(it) == Some(true)).cloned());
        let doubtful = Vec::from_iter(others.extract_if(.., |it| works(it).is_some()).cloned());
        let working = chosen.len();
        others.retain(|it| {
            working == 0 || failed_at(it).is_none_or(|at| at.elapsed() >= PASSED_OVER)
        });
        while chosen.len() < WANTED {
            let shares_site = |it: &Member| {
                chosen.iter().any(|other| traits.site(&other.id) == traits.site(&it.id))
            };
            let rank = |at: &usize| (failed_at(others[*at]), shares_site(others[*at]));
            let Some(best) = (0..others.len()).min_by_key(rank) else { break };
            chosen.push(others.remove(best).clone());
        }
        chosen.extend(doubtful.into_iter().take(if working < WANTED { MAX_DOUBTFUL } else { 0 }));
        chosen
    };
    let is_public = |member: &&Member| looks_public(&member.contact.address);
    let (public, private): (Vec<_>, Vec<_>) =
        likely_relays(&network, &me.id).into_iter().partition(is_public);
    // A member with a private address may be behind the same router. It serves only if no other does.
    let has_failed = |member: &&Member| works(member) != Some(true) && failed_at(member).is_some();
    let falls_back = !is_public(&me) && public.iter().all(has_failed);
    [pick(public), if falls_back { pick(private) } else { Vec::new() }].concat()
}

/// Returns whether `relay` works. It is tested if it is new or did not work, or if `tests`.
async fn renew(relays: &Relays, traversal: &dyn Traversal, relay: &Member, tests: bool) -> bool {
    let peers = &relays.node.peers;
    let key = relay.contact.key;
    let attaching = timeout(ATTACH_TIMEOUT, peers.ask_relay(traversal, &relay.contact, Attach));
    let Ok(Ok((attached, _))) = attaching.await else {
        relays.own.update(|own| own.attachments.remove(&key));
        return false;
    };
    let seen_at = attached.seen_at;
    let local = traversal.local_addresses();
    let (worked, has_moved) = relays.own.update(|own| {
        let before = own.attachments.remove(&key);
        let worked = before.as_ref().is_some_and(|it| it.works);
        // All its relays must agree, or one liar could break every path at each renewal.
        let has_moved = before.is_some_and(|it| it.seen_at.ip() != seen_at.ip())
            && own.attachments.values().all(|other| other.seen_at.ip() == seen_at.ip());
        own.attachments.insert(key, Attachment { relay: relay.clone(), seen_at, works: worked });
        own.is_translated = own.attachments.values().any(|it| !local.contains(&it.seen_at));
        own.moves += u64::from(has_moved);
        (worked, has_moved)
    });
    if has_moved {
        tracing::info!("this node's public address is now {seen_at}");
        peers.forget_paths(traversal);
    }
    let test = async || {
        timeout(TEST_TIMEOUT, peers.is_reached_through(traversal, &relay.contact)).await == Ok(true)
    };
    let works = attached.is_callable && ((worked && !tests) || test().await);
    if worked && !works && attached.is_callable {
        let relay = peers.views().describe(&relay.contact);
        tracing::warn!(%relay, "a relay drops or delays this node's packets");
    }
    relays.own.update(|own| own.attachments.get_mut(&key).map(|it| it.works = works));
    works
}
