//! The checks of `datacube doctor`, which looks for common problems with a home directory and its
//! node, and gives a remedy for each.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use datacube_client::admin::{Status, can_vote, count, size};
use datacube_client::home_dir::keys;
use datacube_client::{Client, Environment};
use datacube_overlay::traversal::is_private;
use datacube_overlay::{Id, Member, quic};
use datacube_protocol::messages::NodeReport;
use datacube_protocol::records::MAX_SEALED_BYTES;
use datacube_protocol::views::Network;
use datacube_protocol::{Error, Level};
use datacube_storage::PackStore;
use tokio::time::timeout;

use datacube_protocol::records::BucketName;

use super::config::Config;
use super::finding::{Finding, Outcome, Verdict};
use super::home::HomeDir;
use super::lock::NodeLock;
use super::reachability::{advertised, behind_router};

/// The clock skew that is reported as a problem. An invitation's life can be as short as this, and
/// a reply takes far less time.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// A disk or a capacity is nearly full when less than one part in this many is free, unless
/// [`AMPLE_BYTES`] are still free.
const NEARLY_FULL: u64 = 10;
const AMPLE_BYTES: u64 = 50 << 30;
const LOCKS_TIMEOUT: Duration = Duration::from_secs(3);
const SURVEY_TIMEOUT: Duration = Duration::from_secs(20);

/// Checks `home`, as its node would run with `overrides`. It changes no key and no setting.
pub async fn examine(home: &HomeDir, overrides: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |check, (verdict, message)| findings.push(Finding { check, verdict, message });
    let read = || {
        let network = home.owner_home.require_network()?;
        let config = overrides.over_file(home.path())?;
        home.owner_home.require_key(keys::OWNER)?;
        home.cloud()?;
        Ok::<_, Error>((network, config, home.node()?, home.running_pid()?))
    };
    let (network, config, node, pid) = match read() {
        Ok(read) => read,
        Err(error) => {
            note("home", (Verdict::Problem, error.to_string()));
            return findings;
        }
    };
    note(
        "home",
        (Verdict::Ok, format!("{} is in network {:.8}", home.path().display(), network.id())),
    );
    note("keys", secrets(home));

    let own = node.as_ref().map(|(id, _)| *id);
    let (client, reports) = match probe(home, &network, own).await {
        Ok(probed) => probed,
        Err(error) => {
            note("udp", (Verdict::Problem, error.to_string()));
            return findings;
        }
    };
    let network = client.network();
    let now = Environment::system().wall_clock();
    let members = network.clusters().iter().flat_map(|cluster| cluster.view().members());
    let others = Vec::from_iter(members.filter(|member| Some(member.id) != own));
    let answering =
        Vec::from_iter(others.iter().copied().filter(|it| reports.contains_key(&it.id)));
    let status = match reports.is_empty() {
        true => None,
        false => Some(client.status().await.0),
    };
    if let Some((id, identity)) = &node {
        note(
            "disk",
            disk(home, reports.get(id).map_or(config.capacity_bytes, |it| it.capacity_bytes)),
        );
        note("node", process(pid, others.is_empty()));
        if pid.is_some() {
            let router = behind_router(&client, id, status.as_ref()).await;
            // An address that the operator has given should work, relays or not.
            let is_private = network.member(id).is_some_and(|me| is_private(&me.contact.address));
            if router.is_none() || config.advertise.is_some() || !is_private {
                note("address", advertised(&client, (*id, identity), &config, &answering).await);
            }
            router.into_iter().for_each(|router| note("router", (Verdict::Note, router)));
        }
    }
    if node.is_none() && home.former_node_id().is_ok_and(|id| id.is_some()) {
        let message = "it has left the network or was evicted, so this home is only a client; to add one, `datacube join` with a node's invitation";
        note("node", (Verdict::Note, message.into()));
    }
    if !others.is_empty() {
        match client.peers().missing_relays() {
            Some(remedy) => note("relays", (Verdict::Problem, remedy)),
            None => note("udp", udp(&others, answering.len())),
        }
        note("buffers", buffers(quic::granted_buffer_bytes()));
    }
    if !reports.is_empty() && !others.is_empty() {
        note("quorum", quorum(&client, &reports));
    }
    if let Some(advice) = home.admission_key_advice() {
        let bucket = match status {
            Some(_) => locked_bucket(&client).await,
            None if others.is_empty() && pid.is_none() => locked_bucket_of_only_node(home).await,
            None => None,
        };
        bucket
            .inspect(|it| note("locks", (Verdict::Note, format!("{it} has locks, but {advice}"))));
    }
    if let Some(status) = status {
        status
            .sole_relays_in_words()
            .into_iter()
            .for_each(|it| note("relays", (Verdict::Note, it)));
        note("data", data(&status));
        note("version", versions(&status));
    }
    let clocks = answering.iter().filter_map(|it| Some(reports.get(&it.id)?.clock));
    note("clock", clock(now, clocks.collect(), network.genesis().founded));
    client.disconnect().await;
    findings
}

/// Makes a client without starting an embedded node, and collects the reports of the nodes that
/// answer it.
async fn probe(
    home: &HomeDir,
    network: &Network,
    own: Option<Id>,
) -> Result<(Client, BTreeMap<Id, NodeReport>), Error> {
    let nearby = NodeLock::holder(home.path())?.and_then(|holder| holder.address);
    let client = home.client(network.clone(), nearby.filter(|_| own.is_some()))?;
    let members: usize = network.clusters().iter().map(|it| it.view().members().len()).sum();
    if members == 1 && own.is_some() && nearby.is_none() {
        return Ok((client, BTreeMap::new()));
    }
    let reports = timeout(SURVEY_TIMEOUT, client.reports()).await;
    Ok((client, reports.ok().and_then(Result::ok).unwrap_or_default()))
}

/// One of the owner's buckets that allows locks, if any can be found soon.
async fn locked_bucket(client: &Client) -> Option<BucketName> {
    let search = async {
        for bucket in client.buckets().await.ok()? {
            if client.bucket_rules(&bucket.name).await.is_ok_and(|rules| rules.allows_locks) {
                return Some(bucket.name);
            }
        }
        None
    };
    tokio::time::timeout(LOCKS_TIMEOUT, search).await.ok()?
}

/// Runs the network's only node for a moment, as any command on objects does.
async fn locked_bucket_of_only_node(home: &HomeDir) -> Option<BucketName> {
    let connection = home.connect().await.ok()?;
    let bucket = locked_bucket(&connection).await;
    let _ = connection.close().await;
    bucket
}

fn secrets(home: &HomeDir) -> Outcome {
    let exposed =
        Vec::from_iter(home.owner_home.exposed_secrets().iter().map(|it| it.display().to_string()));
    match exposed.is_empty() {
        true => (Verdict::Ok, "only this user can read them".into()),
        false => (
            Verdict::Problem,
            format!("other users can read them; run `chmod 600 {}`", exposed.join(" ")),
        ),
    }
}

fn disk(home: &HomeDir, capacity_bytes: Option<u64>) -> Outcome {
    if let Err(error) = home.check_store(NodeLock::has_run_in(home.path()), false) {
        return (Verdict::Problem, error.to_string());
    }
    if home.has_had_store() && !home.store_path().exists() {
        let message = format!(
            "{} has gone; put it back, or start the node without it to have it refilled from the others",
            home.store_path().display()
        );
        return (Verdict::Problem, message);
    }
    let found = match PackStore::measure(&home.store_path()) {
        Ok(found) => found,
        Err(cause) => return (Verdict::Note, format!("its size cannot be read: {cause}")),
    };
    let within =
        capacity_bytes.map(|capacity| (capacity.saturating_sub(found.used_bytes), capacity));
    room(("the disk", "free some of it", found.spare_bytes, found.disk_bytes), within)
}

/// Judges the free space against the disk and the configured capacity. Each limit is given as the
/// bytes left and the total bytes. `disk` also starts with its name and its remedy.
fn room(disk: (&str, &str, u64, u64), capacity: Option<(u64, u64)>) -> Outcome {
    let capacity = capacity.map(|(left, all)| ("the node's capacity", "raise it", left, all));
    let mut limits = Vec::from_iter([disk].into_iter().chain(capacity));
    limits.sort_by_key(|(_, _, left, _)| *left);
    let is_low =
        |left, all: u64| left < (all / NEARLY_FULL).clamp(MAX_SEALED_BYTES as u64, AMPLE_BYTES);
    match limits.iter().find(|(_, _, left, all)| is_low(*left, *all)) {
        Some((what, remedy, left, all)) => (
            Verdict::Problem,
            format!(
                "{what} is nearly full, with room for {} of {}; {remedy}, or delete objects",
                size(*left),
                size(*all)
            ),
        ),
        None => (Verdict::Ok, format!("there is room for {} more", size(limits[0].2))),
    }
}

fn process(pid: Option<u32>, is_alone: bool) -> Outcome {
    match pid {
        Some(pid) => (Verdict::Ok, format!("process {pid} is running it")),
        None if is_alone => (Verdict::Ok, "it is the only one, so each command runs it".into()),
        None => (
            Verdict::Problem,
            "it is not running; start `datacube serve`, and run this again to check its address"
                .into(),
        ),
    }
}

fn udp(others: &[&Member], answering: usize) -> Outcome {
    let all = count(others.len(), "other node");
    match answering {
        0 => (
            Verdict::Problem,
            format!(
                "none of {all} answers, so they are all down or UDP is blocked here; start them, or allow UDP to and from their addresses, such as {}",
                others[0].contact.address
            ),
        ),
        some if some < others.len() => {
            (Verdict::Note, format!("{some} of {all} answer; `datacube status` shows which do not"))
        }
        _ => (Verdict::Ok, format!("it gets through to {all}")),
    }
}

/// `granted` is the size of a socket's receive buffer, and of its send buffer.
fn buffers(granted: io::Result<[usize; 2]>) -> Outcome {
    let wanted = quic::SOCKET_BUFFER_BYTES;
    let granted = match granted {
        Ok(granted) => granted,
        Err(cause) => return (Verdict::Note, format!("their size cannot be read: {cause}")),
    };
    let settings = ["net.core.rmem_max", "net.core.wmem_max"].into_iter().zip(granted);
    let low = settings.filter(|(_, bytes)| *bytes < wanted);
    let remedy = Vec::from_iter(low.map(|(setting, _)| format!("{setting}={wanted}")));
    if remedy.is_empty() {
        return (Verdict::Ok, format!("UDP sockets get their {}", size(wanted as u64)));
    }
    let message = format!(
        "the system limits UDP sockets to {} of the {} that they ask for, which slows fast links; run `sysctl -w {}`, and keep that in /etc/sysctl.d",
        size(granted[0].min(granted[1]) as u64),
        size(wanted as u64),
        remedy.join(" ")
    );
    (Verdict::Note, message)
}

fn quorum(client: &Client, reports: &BTreeMap<Id, NodeReport>) -> Outcome {
    let network = client.network();
    let stalled = network.clusters().iter().filter_map(|cluster| {
        let (up, mut silent): (Vec<_>, Vec<_>) =
            cluster.view().voters().partition(|it| can_vote(cluster, it, reports));
        silent.retain(|voter| !reports.contains_key(&voter.id));
        (up.len() < cluster.quorum()).then_some(silent)
    });
    let stalled = Vec::from_iter(stalled);
    let Some(silent) = stalled.first() else {
        return (Verdict::Ok, "enough of every core is up to take writes".into());
    };
    let addresses =
        Vec::from_iter(silent.iter().map(|voter| client.peers().views().describe(&voter.contact)));
    let remedy = match addresses.is_empty() {
        true => "wait for its nodes to fetch their catalogs".into(),
        false => format!("start {}", addresses.join(", ")),
    };
    let stalled = count(stalled.len(), "cluster");
    (Verdict::Problem, format!("{stalled} cannot take writes; {remedy}, and see `datacube status`"))
}

fn versions(status: &Status) -> Outcome {
    let mut nodes = BTreeMap::<&str, Vec<&str>>::new();
    for node in &status.nodes {
        if let Some(version) = &node.version {
            nodes.entry(version).or_default().push(node.called());
        }
    }
    let describe = |(version, names): (&&str, &Vec<&str>)| match nodes.len() {
        1 => format!("every node that answers runs {version}"),
        _ => format!("{version} on {}", names.join(", ")),
    };
    let versions = Vec::from_iter(nodes.iter().map(describe)).join("; ");
    let verdict = if status.has_stranded_nodes() {
        Verdict::Problem
    } else if status.protocol < Level::HIGHEST.0 {
        Verdict::Note
    } else {
        Verdict::Ok
    };
    (verdict, format!("{versions}; the protocol is at {}", status.protocol_in_words()))
}

fn data(status: &Status) -> Outcome {
    let risk = status.risk_in_words();
    match status.short_items() {
        _ if status.private_repairs_due > 0 => {
            let due = count(status.private_repairs_due, "private segment");
            (Verdict::Problem, format!("{due} of yours lost shards; run `datacube repair`"))
        }
        Some(0) => (Verdict::Ok, "everything has all its copies and shards".into()),
        Some(_) => (
            Verdict::Problem,
            format!("{risk}; take no node down until `datacube status` shows none at risk"),
        ),
        None => (Verdict::Note, format!("at risk: {risk}; see `datacube status`")),
    }
}

/// Compares this machine's clock with the median of the `others`. Each of those readings is
/// slightly old by the time that it is compared.
fn clock(now: Duration, mut others: Vec<Duration>, founded_seconds: u64) -> Outcome {
    others.sort();
    let remedy = "turn on time synchronisation, or invitations and S3 requests will be refused";
    match others.get(others.len() / 2) {
        Some(theirs) if now.abs_diff(*theirs) > CLOCK_TOLERANCE => {
            let gap = now.abs_diff(*theirs).as_secs();
            let side = if now > *theirs { "ahead of" } else { "behind" };
            (Verdict::Problem, format!("it is {gap} seconds {side} the other nodes'; {remedy}"))
        }
        Some(_) => (Verdict::Ok, "it agrees with the other nodes'".into()),
        None if now + CLOCK_TOLERANCE < Duration::from_secs(founded_seconds) => {
            (Verdict::Problem, format!("it says that this network has yet to be founded; {remedy}"))
        }
        None => (Verdict::Note, "there is no other node to compare it with".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clamped_socket_buffers_are_reported_with_the_setting() {
        let (verdict, message) = buffers(Ok([212_992, 4 << 20]));
        assert_eq!(verdict, Verdict::Note);
        assert!(message.contains("208.0 KiB") && message.contains("-w net.core.rmem_max=4194304`"));
        assert_eq!(buffers(Ok([4 << 20; 2])).0, Verdict::Ok);
    }

    #[test]
    fn a_clock_is_judged_by_the_middle_of_the_others() {
        let judge = |now, others: &[u64]| {
            clock(
                Duration::from_secs(now),
                others.iter().copied().map(Duration::from_secs).collect(),
                900,
            )
        };
        assert_eq!(judge(1000, &[0, 990, 1010]).0, Verdict::Ok);
        assert!(judge(1000, &[1000, 1300, 1301]).1.starts_with("it is 300 seconds behind"));
        assert!(judge(5000, &[1000]).1.starts_with("it is 4000 seconds ahead"));
        assert_eq!([judge(1000, &[]).0, judge(10, &[]).0], [Verdict::Note, Verdict::Problem]);
    }

    #[test]
    fn either_the_disk_or_the_capacity_can_be_nearly_full() {
        let judge =
            |left: u64, all: u64, capacity| room(("the disk", "", left << 30, all << 30), capacity);
        assert_eq!([judge(11, 100, None).0, judge(60, 8000, None).0], [Verdict::Ok; 2]);
        assert!(judge(9, 100, Some((1 << 30, 2 << 30))).1.starts_with("the disk is nearly full"));
        assert!(
            judge(50, 100, Some((1 << 20, 1 << 30)))
                .1
                .starts_with("the node's capacity is nearly full")
        );
    }
}
