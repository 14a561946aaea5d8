//! How much a bucket holds, what an owner's quota leaves, and what each owner uses.

use std::collections::{BTreeMap, BTreeSet};

use datacube_overlay::{Id, Identity, Member, PublicKey, Signed};
use datacube_protocol::catalog::{Answer, Operation, Query};
use datacube_protocol::messages::{GetQuota, GetUsage, Inspection, OwnerRow};
use datacube_protocol::records::BucketName;
use datacube_protocol::{Error, Level, Refusal};
use futures_util::future::{BoxFuture, join_all};

use crate::client::Client;
use crate::quorum::to_error;

/// A number of objects, and their total size.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// How many objects there are.
    pub objects: u64,
    /// The sum of their lengths in bytes, without copies or shards.
    pub size: u64,
    /// How many versions are kept that are no longer current. This leaves out delete markers.
    pub old_versions: u64,
    /// The bytes that those add. Data that several versions share counts once.
    pub old_size: u64,
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.objects = self.objects.saturating_add(other.objects);
        self.size = self.size.saturating_add(other.size);
        self.old_versions = self.old_versions.saturating_add(other.old_versions);
        self.old_size = self.old_size.saturating_add(other.old_size);
    }
}

/// One node's limit on an owner's data. It counts the copies and shards on that node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// The node's id.
    pub node: Id,
    /// The most that the node takes of any one owner.
    pub limit_bytes: u64,
    /// What it has of this owner.
    pub used_bytes: u64,
}

impl Quota {
    /// How much more the node will take.
    pub fn left_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.used_bytes)
    }
}

/// What one owner has in the network.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Owner {
    /// The owner's public key.
    pub key: PublicKey,
    /// The owner's current objects, including conflicts.
    pub usage: Usage,
    /// The disk space that they take, with their copies and shards, on the nodes that answered.
    pub stored_bytes: u64,
    /// The owner's buckets: at most eight from each cluster.
    pub buckets: Vec<BucketName>,
    /// Whether the owner has been evicted.
    pub is_evicted: bool,
}

/// The result of [`Client::owners`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Owners {
    /// Every owner, with the one that takes the most space first.
    pub owners: Vec<Owner>,
    /// The nodes whose disks are not counted, because they did not answer or run release 0.1.
    pub uncounted: Vec<Id>,
}

impl Client {
    /// The objects in `bucket` whose keys start with `prefix`.
    ///
    /// For a whole bucket this reads a running total, so its cost does not depend on the number of
    /// objects. With a prefix, or in a network at protocol level 1, it lists them.
    pub fn usage<'a>(
        &'a self,
        bucket: &'a BucketName,
        prefix: &'a str,
    ) -> BoxFuture<'a, Result<Usage, Error>> {
        Box::pin(async move {
            if prefix.is_empty() && self.level_at(bucket).await >= Level::TWO {
                match self.tally(bucket).await {
                    // An unfinished tally needs a quorum, and a listing does not.
                    Err(Error::Unavailable(_) | Error::Refused(Refusal::Invalid(_))) => {}
                    tally => return tally,
                }
            }
            let mut usage = Usage::default();
            // The uploads of one key's versions, so far.
            let mut counted = (String::new(), BTreeSet::new());
            let mut after = None;
            loop {
                let versions;
                (versions, after) = self.all_versions(bucket, prefix, after).await?;
                for version in versions.iter().filter(|it| it.manifest().is_some()) {
                    if counted.0 != version.name().key() {
                        counted = (version.name().key().into(), BTreeSet::new());
                    }
                    let is_new = version.uploaded_object().is_none_or(|it| counted.1.insert(it));
                    let size = if is_new { version.size() } else { 0 };
                    usage += match version.is_current() {
                        true => Usage { objects: 1, size, ..Usage::default() },
                        false => Usage { old_versions: 1, old_size: size, ..Usage::default() },
                    };
                }
                if after.is_none() {
                    return Ok(usage);
                }
            }
        })
    }

    pub(crate) async fn level_at(&self, bucket: &BucketName) -> Level {
        if self.peers().admin().settings().level < Level::HIGHEST {
            self.learn_settings_near(bucket).await;
        }
        self.peers().admin().settings().level
    }

    async fn tally(&self, bucket: &BucketName) -> Result<Usage, Error> {
        loop {
            let page = match self.read_catalog(Query::Tally(bucket.clone()), false).await?.answer {
                Answer::Tally(Some(names), versions) if names.counted_to.is_none() => {
                    return Ok(Usage {
                        objects: names.objects.saturating_add(versions.objects),
                        size: names.bytes.saturating_add(versions.bytes),
                        old_versions: versions.old_versions,
                        old_size: versions.stored_bytes.saturating_sub(versions.bytes),
                    });
                }
                Answer::Tally(unfinished, _) => unfinished.map_or(0, |tally| tally.pages),
                _ => return Err(Error::Forged),
            };
            match self.0.session.submit(&Operation::Count { bucket: bucket.clone(), page }).await {
                // A failover has gone back to an earlier page.
                Ok(_) | Err(Error::Refused(Refusal::OutOfStep)) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The quota that leaves this owner the least room, or `None` if no node that answers has one.
    pub async fn quota(&self) -> Option<Quota> {
        let network = self.survey().await;
        let (replies, _) = self.peers().ask_all(network.members().collect(), GetQuota).await;
        let quotas = replies.into_iter().filter_map(|(node, it)| {
            Some(Quota { node, limit_bytes: it?.limit_bytes, used_bytes: it?.used_bytes })
        });
        quotas.min_by_key(Quota::left_bytes)
    }

    /// What every owner uses. `admission` must be the network's admission key. Each node reads its
    /// whole index for this, so it takes longer the more they store.
    pub fn owners<'a>(&'a self, admission: &'a Identity) -> BoxFuture<'a, Result<Owners, Error>> {
        Box::pin(async move {
            let network = self.survey().await;
            let request = GetUsage(Signed::new(Inspection(self.owner()), admission, network.id()));
            let ask = async |member: &Member| {
                (member.clone(), self.peers().call(&member.contact, request.clone()).await)
            };
            let mut replies = BTreeMap::new();
            let mut failures = Vec::new();
            let mut uncounted = Vec::new();
            for (member, reply) in join_all(network.members().map(ask)).await {
                match reply {
                    Ok((rows, _)) => _ = replies.insert(member.id, BTreeMap::from_iter(rows)),
                    Err(failure) => {
                        uncounted.push(member.id);
                        failures.push((member.contact, failure));
                    }
                }
            }
            if replies.is_empty() {
                self.require_level(Level::TWO, "listing the owners").await?;
                return Err(to_error(self.peers(), &failures));
            }
            let mut owners = BTreeMap::new();
            for cluster in network.clusters() {
                let members = cluster.view().members().iter();
                add_cluster(
                    &mut owners,
                    &Vec::from_iter(members.filter_map(|it| replies.get(&it.id))),
                );
            }
            let mut owners = Vec::from_iter(owners.into_values());
            owners.sort_by_key(|owner| std::cmp::Reverse(owner.stored_bytes));
            Ok(Owners { owners, uncounted })
        })
    }
}

/// Adds the replies of one cluster's members. They share a catalog, so the median of their rows is
/// taken for it, and no single malicious member decides that.
fn add_cluster(
    owners: &mut BTreeMap<PublicKey, Owner>,
    replies: &[&BTreeMap<PublicKey, OwnerRow>],
) {
    let absent = OwnerRow::default();
    for key in BTreeSet::from_iter(replies.iter().flat_map(|rows| rows.keys())) {
        let mut rows = Vec::from_iter(replies.iter().map(|rows| rows.get(key).unwrap_or(&absent)));
        rows.sort_by_key(|row| (row.bytes, row.objects, row.is_evicted, row.buckets.len()));
        let median = rows[rows.len() / 2];
        let owner = owners.entry(*key).or_insert(Owner {
            key: *key,
            usage: Usage::default(),
            stored_bytes: 0,
            buckets: Vec::new(),
            is_evicted: false,
        });
        owner.stored_bytes =
            rows.iter().fold(owner.stored_bytes, |sum, row| sum.saturating_add(row.stored_bytes));
        owner.usage += Usage { objects: median.objects, size: median.bytes, ..Usage::default() };
        owner.buckets.extend(median.buckets.iter().take(OwnerRow::MAX_BUCKETS).cloned());
        owner.buckets.sort();
        owner.is_evicted |= median.is_evicted;
    }
}
