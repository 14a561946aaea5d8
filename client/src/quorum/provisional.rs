//! Reading a catalog from witnesses, when the home cluster's voters are silent or serve stale
//! records. Witnesses are nodes that follow the cluster's log: its guardians, its spares in a
//! network of one cluster, and any voters that are left.
//!
//! A registered write has reached enough members of one guardian to include an honest one, so such
//! a read finds it. But the home cluster may be alive, with later writes, and only unreachable from
//! here. The result is therefore provisional.

use std::pin::pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Member, PublicKey};
use datacube_protocol::catalog::{Answer, Query};
use datacube_protocol::messages::{Attestation, ReadCatalog};
use datacube_protocol::views::{Cluster, Network};
use datacube_protocol::{Error, Refusal};
use futures_util::future::{BoxFuture, join};
use tokio::time::{Instant, sleep, timeout};

use super::session::Session;
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{FanOut, Health};

/// How long to wait for the voters before also asking the witnesses, unless the voters are known to
/// be down.
const HEAD_START: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(100);
const GRACE: Duration = Duration::from_millis(400);

pub struct Reading {
    pub answer: Answer,
    pub bodies: Vec<Bytes>,
    pub is_provisional: bool,
}

struct Question<'a> {
    asker: &'a PublicKey,
    query: &'a Query,
    wants_body: bool,
    counted: &'a AtomicU64,
}

/// One witness's answer.
#[derive(Clone)]
struct WitnessAnswer {
    witness: PublicKey,
    height: u64,
    answer: Result<Answer, Refusal>,
    body: Bytes,
}

/// A set of witnesses whose answers are counted together.
struct WitnessGroup<'a> {
    members: Vec<&'a Member>,
    /// How many members must give the same answer for it to be believed.
    believed: usize,
    /// How many members must answer to be sure that no write is missed.
    complete: usize,
}

impl Session {
    /// Like [`ask`](Self::ask), but falls back to the witnesses if the voters are silent or stale.
    /// Each such provisional read adds one to `counted`.
    pub fn read<'a>(
        &'a self,
        asker: &'a PublicKey,
        query: Query,
        wants_body: bool,
        counted: &'a AtomicU64,
    ) -> BoxFuture<'a, Result<Reading, Error>> {
        Box::pin(async move {
            let question = &Question { asker, query: &query, wants_body, counted };
            let position = query.position(asker);
            let home = || self.0.views().cluster_of(&position);
            if self.0.views().is_distrusted(home().view()) {
                let stale = || {
                    Error::Unavailable(
                        "its core serves old records, and too few of its guardians answer".into(),
                    )
                };
                return self.ask_witnesses(question).await.ok_or_else(stale)?;
            }
            let mut fallback = pin!(async {
                let started = Instant::now();
                while {
                    sleep(POLL).await;
                    started.elapsed() < HEAD_START && !self.0.is_out(&home())
                } {}
                self.ask_witnesses(question).await
            });
            let mut direct = pin!(self.ask_and_compare(question));
            tokio::select! {
                biased;
                reading = &mut direct => match reading {
                    Err(Error::Unavailable(_)) => fallback.await.unwrap_or(reading),
                    reading => reading,
                },
                reading = &mut fallback => match reading {
                    Some(reading) => reading,
                    None => match direct.await {
                        Err(error @ Error::Unavailable(_)) => self.ask_witnesses(question).await.ok_or(error)?,
                        reading => reading,
                    },
                },
            }
        })
    }

    /// Asks the voters. Once per heartbeat interval, also asks a few guardians and compares the
    /// answers.
    async fn ask_and_compare(&self, question: &Question<'_>) -> Result<Reading, Error> {
        let views = self.0.views();
        let position = question.query.position(question.asker);
        let home = views.cluster_of(&position);
        let ask = || self.ask(question.asker, question.query.clone(), question.wants_body);
        let is_due = views.should_compare(&home, self.0.timers().heartbeat_interval());
        let (mut reply, other) =
            join(ask(), async { if is_due { self.second_opinion(question).await } else { None } })
                .await;
        let is_old = |reply: &Result<(Answer, _), Error>, other: &WitnessAnswer| match (
            reply,
            &other.answer,
        ) {
            // A guardian that is behind may not have heard that the bucket was deleted.
            (Err(Error::Refused(Refusal::NoSuchBucket)), Ok(_)) => {
                other.height >= views.height(&position)
            }
            (Ok((own @ (Answer::Name(_) | Answer::Head(_)), _)), Ok(theirs))
                if !question.query.can_recur() =>
            {
                version(own) < version(theirs)
            }
            (Ok((own, _)), Ok(theirs)) => own != theirs && other.height >= views.height(&position),
            _ => false,
        };
        if let Some(other) =
            other.filter(|other| is_old(&reply, other) && views.cluster_of(&position) == home)
        {
            // A write may have committed between the two answers. Ask again, requiring the
            // witness's height, which honest voters reach before they answer.
            views.expect_height(&home, other.height);
            reply = ask().await;
            if is_old(&reply, &other)
                && views.cluster_of(&position) == home
                && self
                    .second_opinion(question)
                    .await
                    .is_some_and(|again| again.answer == other.answer && is_old(&reply, &again))
            {
                tracing::warn!(
                    "the core of cluster {:?} serves stale records; reading from its witnesses instead",
                    home.view().label().to_string()
                );
                views.distrust(home.view());
                return provisional(question, &other, std::slice::from_ref(&other));
            }
        }
        reply.map(|(answer, bodies)| Reading { answer, bodies, is_provisional: false })
    }

    /// The answer of the fewest witnesses that can be believed, if they reply quickly.
    async fn second_opinion(&self, question: &Question<'_>) -> Option<WitnessAnswer> {
        let network = self.0.views().network();
        let position = question.query.position(question.asker);
        let home = network.cluster_of(&position);
        let mut groups = guardians(&network, &position);
        for group in &mut groups {
            // A few spares are not enough to overrule a core that answers.
            group.believed = group
                .believed
                .max(home.tolerated_liars() + 1)
                .max(if network.clusters().len() == 1 { group.complete } else { 0 });
            group.members.retain(|member| self.0.may_be_up(&member.contact));
            group.members.truncate(group.believed);
        }
        groups.retain(|group| group.members.len() == group.believed);
        let heard = timeout(
            GRACE,
            self.hear(question, &groups, |heard| best(&groups, heard).is_some(), Duration::ZERO),
        );
        best(&groups, &heard.await.ok()?)
    }

    async fn ask_witnesses(&self, question: &Question<'_>) -> Option<Result<Reading, Error>> {
        let started = Instant::now();
        let position = question.query.position(question.asker);
        let mut has_surveyed = false;
        loop {
            let network = self.0.views().network();
            let home = network.cluster_of(&position);
            let mut groups = guardians(&network, &position);
            if !self.0.views().is_distrusted(home.view()) {
                // Any `complete` voters include at least one from every quorum, and so one that has
                // each committed write.
                let members = Vec::from_iter(home.view().voters());
                let believed = home.tolerated_liars() + 1;
                groups.push(WitnessGroup {
                    complete: members.len() - home.quorum() + 1,
                    members,
                    believed,
                });
            }
            let is_complete = |heard: &[WitnessAnswer]| {
                groups.iter().any(|group| group.among(heard).count() >= group.complete)
            };
            let heard = self.hear(question, &groups, is_complete, GRACE).await;
            let Some(believed) = best(&groups, &heard).filter(|_| is_complete(&heard)) else {
                if std::mem::replace(&mut has_surveyed, true) {
                    return None;
                }
                self.0.survey(home.view().span().borders(), started, VIEW_TIMEOUT).await;
                if self.0.views().network() == network {
                    return None;
                }
                continue;
            };
            // A witness that is ahead may be lying, or may be the first to have a new write. In the
            // second case the others will soon have it too, so ask again for a while.
            let is_ahead = |other: &WitnessAnswer| {
                other.height > believed.height && other.answer != believed.answer
            };
            if !heard.iter().any(is_ahead)
                || started.elapsed() >= self.0.timers().heartbeat_interval() * 2
            {
                tracing::debug!(
                    "cluster {:?} was read provisionally",
                    home.view().label().to_string()
                );
                return Some(provisional(question, &believed, &heard));
            }
            sleep(GRACE).await;
        }
    }

    /// Asks the witnesses in `groups`, and returns their verified answers. Once `is_enough` accepts
    /// the answers so far, the remaining witnesses get `grace` to reply.
    async fn hear(
        &self,
        question: &Question<'_>,
        groups: &[WitnessGroup<'_>],
        is_enough: impl Fn(&[WitnessAnswer]) -> bool,
        grace: Duration,
    ) -> Vec<WitnessAnswer> {
        let Question { asker, query, wants_body, .. } = *question;
        let position = query.position(asker);
        let nonce = self.0.runtime().environment.random();
        let network = self.0.views().network();
        let request = ReadCatalog {
            position,
            query: query.clone(),
            nonce,
            at: None,
            wants_body,
            is_for_witness: true,
        };
        let witnesses =
            groups.iter().flat_map(|group| &group.members).map(|member| &member.contact);
        let mut calls = FanOut::each(&self.0, witnesses, |peer| {
            self.0.exchange(peer, request.clone(), Bytes::new())
        });
        let mut heard = Vec::new();
        let started = Instant::now();
        while let Ok(Some((peer, reply))) =
            tokio::time::timeout_at(started + 2 * VIEW_TIMEOUT, calls.next()).await
        {
            if let Ok(reply) = reply
                && let Ok(attested) = reply.result
                && peer
                    .key
                    .verify(
                        network.id(),
                        &Attestation(&request, reply.stamp, &attested.answer),
                        &attested.signature,
                    )
                    .is_ok()
                && !attested.answer.as_ref().is_err_and(Refusal::is_transient)
                && heard.iter().all(|earlier: &WitnessAnswer| earlier.witness != peer.key)
            {
                heard.push(WitnessAnswer {
                    witness: peer.key,
                    height: reply.stamp.height,
                    answer: attested.answer,
                    body: reply.body,
                });
            }
            match is_enough(&heard) {
                true if grace.is_zero() => break,
                true => calls.wind_down_for(Health::Slow, grace),
                false => {}
            }
        }
        heard
    }
}

impl WitnessGroup<'_> {
    fn among<'a>(&self, heard: &'a [WitnessAnswer]) -> impl Iterator<Item = &'a WitnessAnswer> {
        heard
            .iter()
            .filter(|answer| self.members.iter().any(|member| member.contact.key == answer.witness))
    }
}

/// One group for each guardian of `position`, made of its voters and core members. In a network of
/// one cluster, the only group is that cluster's spares.
fn guardians<'a>(network: &'a Network, position: &datacube_overlay::Id) -> Vec<WitnessGroup<'a>> {
    let home = network.cluster_of(position);
    let group = |guardian: &'a Cluster| WitnessGroup {
        members: guardian.view().seated().collect(),
        believed: guardian.tolerated_liars() + 1,
        complete: guardian.quorum(),
    };
    let spares = Vec::from_iter(home.view().spares().filter(|_| network.clusters().len() == 1));
    let believed = spares.len().min(home.tolerated_liars() + 1);
    let complete = spares.len() / 2 + 1;
    let spares =
        (!spares.is_empty()).then_some(WitnessGroup { members: spares, believed, complete });
    network.guardians(home.view().span()).into_iter().map(group).chain(spares).collect()
}

/// The latest answer that enough members of one group give, at a height that an honest member has
/// reached.
fn best(groups: &[WitnessGroup<'_>], heard: &[WitnessAnswer]) -> Option<WitnessAnswer> {
    let believed = groups.iter().flat_map(|group| {
        group.among(heard).filter(|one| {
            group
                .among(heard)
                .filter(|other| other.answer == one.answer && other.height >= one.height)
                .count()
                >= group.believed
        })
    });
    believed.max_by_key(|answer| answer.height).cloned()
}

fn version(answer: &Answer) -> u64 {
    match answer {
        Answer::Name(Some(record)) => record.unverified().version,
        Answer::Head(head) => head.top.0,
        _ => 0,
    }
}

fn provisional(
    question: &Question<'_>,
    believed: &WitnessAnswer,
    heard: &[WitnessAnswer],
) -> Result<Reading, Error> {
    question.counted.fetch_add(1, Relaxed);
    let bodies = heard.iter().map(|answer| answer.body.clone()).collect();
    Ok(Reading { answer: believed.answer.clone()?, bodies, is_provisional: true })
}
