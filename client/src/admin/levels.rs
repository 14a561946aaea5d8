//! Finding out which protocol level each node supports, and raising the network's level.

use std::collections::BTreeMap;
use std::time::Duration;

use datacube_overlay::{Id, Identity, Member};
use datacube_protocol::messages::{GetLevels, Levels};
use datacube_protocol::records::SettingsRecord;
use datacube_protocol::views::Cluster;
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::{BoxFuture, join_all};
use tokio::time::{Instant, sleep};

use crate::client::Client;
use crate::rpc::{Failure, Peers};

/// How long `upgrade` waits for every node to commit the new level.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(45);
const POLL: Duration = Duration::from_millis(200);
const MAX_VERSION_BYTES: usize = 32;

/// What each node that answered has said of its levels.
pub(super) type NodeLevels = BTreeMap<Id, Levels>;

/// Asks each of `members` for its levels. Also returns the members that gave no answer.
pub fn levels_of<'a>(
    peers: &'a Peers,
    members: Vec<&'a Member>,
) -> BoxFuture<'a, (NodeLevels, Vec<&'a Member>)> {
    Box::pin(async move {
        let replies =
            join_all(members.iter().map(|member| peers.call(&member.contact, GetLevels))).await;
        let mut levels = NodeLevels::new();
        let mut silent = Vec::new();
        for (member, reply) in members.into_iter().zip(replies) {
            match reply {
                Ok((said, _)) => _ = levels.insert(member.id, with_safe_version(said)),
                // Release 0.1 does not know the request.
                Err(Failure::Refused(Refusal::MALFORMED)) => {
                    levels.insert(
                        member.id,
                        Levels {
                            version: "0.1.0".into(),
                            highest: Level::ONE,
                            committed: Level::ONE,
                        },
                    );
                }
                Err(_) => silent.push(member),
            }
        }
        (levels, silent)
    })
}

fn with_safe_version(said: Levels) -> Levels {
    let is_safe = (1..=MAX_VERSION_BYTES).contains(&said.version.len())
        && said.version.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-+".contains(&byte));
    if is_safe { said } else { Levels { version: "unknown".into(), ..said } }
}

/// The level that `cluster` has committed, as far as an honest member says so. `None` if no member
/// has answered.
pub(super) fn committed(cluster: &Cluster, levels: &NodeLevels) -> Option<Level> {
    let said = cluster.view().members().iter().filter_map(|member| levels.get(&member.id));
    let mut said = Vec::from_iter(said.map(|it| it.committed));
    said.sort_unstable_by(|one, other| other.cmp(one));
    said.get(cluster.tolerated_liars()).or(said.last()).copied()
}

impl Client {
    /// Moves the network to this program's protocol level, and returns whether it was at a lower one.
    /// `admission` must be the network's admission key. There is no way back.
    ///
    /// Fails with [`Error::Declined`] if any node is too old or does not answer.
    pub fn upgrade<'a>(&'a self, admission: &'a Identity) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move {
            let network = self.survey().await;
            let is_done = |levels: &NodeLevels| {
                network.clusters().iter().all(|it| committed(it, levels) >= Some(Level::HIGHEST))
            };
            let (levels, silent) = levels_of(self.peers(), network.members().collect()).await;
            if is_done(&levels) {
                return Ok(false);
            }

            let old = levels.iter().filter(|(_, it)| it.highest < Level::HIGHEST);
            let old = old.map(|(id, it)| {
                format!("node {} runs {}, which is too old", self.called(id), it.version)
            });
            let silent = silent.iter().map(|it| {
                format!("node {} at {} does not answer", self.called(&it.id), it.contact.address)
            });
            let obstacles = Vec::from_iter(old.chain(silent));
            if !obstacles.is_empty() {
                return Err(Error::Declined(format!(
                    "{}; start this release on each of them, or evict any that is gone for good",
                    obstacles.join("; ")
                )));
            }

            let known = self.fetch_settings().await?;
            self.publish_settings(admission, SettingsRecord { level: Level::HIGHEST, ..known })
                .await?;
            let deadline = Instant::now() + UPGRADE_TIMEOUT;
            loop {
                let (levels, _) = levels_of(self.peers(), network.members().collect()).await;
                let is_late = Instant::now() >= deadline;
                if is_done(&levels)
                    && (is_late || levels.values().all(|it| it.committed >= Level::HIGHEST))
                {
                    return Ok(true);
                }
                if is_late {
                    return Err(Error::Unavailable("some clusters have yet to commit the new level; each will, once it has a quorum and no member that is too old".into()));
                }
                sleep(POLL).await;
            }
        })
    }

    /// Fails with [`Error::NeedsUpgrade`] unless the network has been upgraded to `level`.
    #[doc(hidden)]
    pub async fn require_level(&self, level: Level, feature: &'static str) -> Result<(), Error> {
        if self.peers().admin().settings().level < level
            && self.fetch_settings().await?.level < level
        {
            return Err(Error::NeedsUpgrade { feature, level: level.0 });
        }
        Ok(())
    }
}
