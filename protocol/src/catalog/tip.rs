//! A catalog's height and digest, and where in the store its entries are.
//!
//! A split or a merge moves no entry. It only assigns the existing generations to new tips, in one
//! write.

use datacube_consensus::{Certificate, LogId};
use datacube_overlay::{Genesis, Span, encoding};
use datacube_storage::{Batch, Error, Reader};
use serde::{Deserialize, Serialize};

use super::digest::Digest;
use crate::keyspace;
use crate::views::{Cluster, Link, Part, Summary};

/// A key prefix that separates one copy of some catalog entries from any other in the store. A
/// snapshot is downloaded into a new generation, so that a crash halfway leaves the old one intact.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub [u8; 8]);

impl Generation {
    /// The key in the store of the catalog's `key`.
    pub fn key(self, key: &[u8]) -> Vec<u8> {
        [&[keyspace::CATALOG], &self.0[..], key].concat()
    }

    /// Reverses [`key`](Self::key).
    pub fn split(stored: &[u8]) -> Option<(Self, &[u8])> {
        stored.get(1..)?.split_first_chunk().map(|(generation, key)| (Self(*generation), key))
    }
}

/// The head of a log: its view and height, its catalog's digest, and where that catalog is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tip {
    pub cluster: Cluster,
    /// The certificate of the last batch. Until a new log has a batch of its own, this is the last
    /// certificate of the log before it.
    pub certificate: Option<Certificate>,
    pub height: u64,
    pub digest: Digest,
    /// Which generation has each part of the span, in order.
    pub locations: Vec<(Span, Generation)>,
    /// If the log has ended, the change of span or era that ended it.
    pub ending: Option<Link>,
}

/// A catalog that the node has stopped following. It is kept until all of its live records are in
/// the catalogs that replaced it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Former {
    pub tip: Tip,
    /// Whether the cluster lost its keys in a failover, and not by its own decision. If so, this
    /// catalog may have records that no other catalog has.
    pub was_failed_over: bool,
}

impl Former {
    pub fn key(&self) -> Vec<u8> {
        [
            &keyspace::of_log(keyspace::FORMER, &self.tip.log_id())[..],
            &self.tip.height.to_be_bytes(),
        ]
        .concat()
    }

    pub fn write(&self, batch: &mut Batch) {
        batch.put(self.key(), encoding::encode(self));
    }

    /// All former catalogs in `store`, except any whose record is corrupt.
    pub fn all(store: &dyn Reader) -> Result<Vec<Self>, Error> {
        let keys = store.keys(&[keyspace::FORMER], None, usize::MAX)?;
        let formers = keys.iter().map(|key| keyspace::load(store, key));
        formers
            .filter(|former| !matches!(former, Err(Error::Corrupt)))
            .filter_map(Result::transpose)
            .collect()
    }
}

impl Tip {
    pub fn founded(genesis: &Genesis) -> Self {
        let cluster = Cluster::founded(genesis);
        let locations = vec![(Span::WHOLE, Generation::default())];
        Self {
            cluster,
            certificate: None,
            height: 0,
            digest: Digest::default(),
            locations,
            ending: None,
        }
    }

    /// The tip of the catalog of `cluster`, whose entries are stored at `locations`. The catalog is
    /// as a verified `certificate` describes it, or with `None` as it was when the view took
    /// effect.
    pub fn certified(
        cluster: Cluster,
        certificate: Option<Certificate>,
        locations: impl IntoIterator<Item = (Span, Generation)>,
    ) -> Option<Self> {
        let (part, span) = match &certificate {
            Some(certificate) => {
                (Summary::of(certificate)?.part(cluster.view())?.clone(), cluster.view().span())
            }
            None => (cluster.part().clone(), cluster.view().span()),
        };
        let within =
            |(location, generation): (Span, _)| Some((location.intersection(&span)?, generation));
        let mut locations = Vec::from_iter(locations.into_iter().filter_map(within));
        locations.sort();
        let certificate = certificate.or_else(|| cluster.proof().cloned());
        Some(Self {
            cluster,
            certificate,
            height: part.height,
            digest: Digest::of(&part)?,
            locations,
            ending: None,
        })
    }

    /// The first tips of the new `clusters` after a split or a merge. Returns `None` unless they
    /// add up to exactly the same span and entries as `parents`.
    pub fn successors(parents: &[&Self], clusters: Vec<Cluster>) -> Option<Vec<Self>> {
        let locations = || parents.iter().flat_map(|tip| &tip.locations).copied();
        let successors =
            clusters.into_iter().map(|cluster| Self::certified(cluster, None, locations()));
        let successors: Vec<Self> = successors.collect::<Option<_>>()?;
        let total = |mut tips: Vec<&Self>| {
            tips.sort_by_key(|tip| tip.cluster.view().span());
            let spans = tips.iter().map(|tip| Some(tip.cluster.view().span()));
            Some((
                spans.reduce(|a, b| a?.join(&b?))??,
                tips.iter().map(|tip| tip.digest).reduce(Digest::plus),
            ))
        };
        (total(successors.iter().collect())? == total(parents.to_vec())?).then_some(successors)
    }

    /// Whether the log can take more batches.
    pub fn is_open(&self) -> bool {
        self.ending.is_none() && !self.cluster.view().has_yielded()
    }

    /// The failover that ended the log, if one did.
    pub fn claim(&self) -> Option<&Link> {
        self.ending.as_ref().filter(|link| link.failed_term().is_some())
    }

    pub fn log_id(&self) -> LogId {
        self.cluster.log_id()
    }

    pub fn part(&self) -> Part {
        self.digest.part(self.cluster.view(), self.height)
    }

    pub fn write(&self, batch: &mut Batch) {
        batch.put(keyspace::of_log(keyspace::TIP, &self.log_id()), encoding::encode(self));
    }
}
