//! Reading a catalog from those who follow it, when its voters are silent or serve what is old.
//!
//! An acknowledged write is with enough of one guardian for one to be honest, and so is found this
//! way. But the home may be alive and only out of reach, with later writes, so such a reading is
//! provisional.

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
use futures_util::future::join;
use tokio::time::{Instant, sleep, timeout};

use super::session::Session;
use crate::routing::VIEW_TIMEOUT;
use crate::rpc::{FanOut, Health};

/// How long the voters have to themselves, unless they are known to be down.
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

/// Witnesses of whom so many agreeing are believed, and so many answering have missed no write.
struct WitnessGroup<'a> {
    members: Vec<&'a Member>,
    believed: usize,
    complete: usize,
}

impl Session {
    /// Like [`ask`](Self::ask), going round the voters if need be. If it does, that is `counted`.
    pub async fn read(
        &self,
        asker: &PublicKey,
        query: Query,
        wants_body: bool,
        counted: &AtomicU64,
    ) -> Result<Reading, Error> {
        let question = &Question { asker, query: &query, wants_body, counted };
        let position = query.position(asker);
        let home = || self.0.views().cluster_of(&position);
        if self.0.views().is_distrusted(home().view()) {
            let stale = || {
                Error::Unavailable(
                    "its core serves old records, and too few of its guardians answer".into(),
                )
            };
            return self.ask_around(question).await.ok_or_else(stale)?;
        }
        let mut around = pin!(async {
            let started = Instant::now();
            while {
                sleep(POLL).await;
                started.elapsed() < HEAD_START && !self.0.is_out(&home())
            } {}
            self.ask_around(question).await
        });
        let mut direct = pin!(self.ask_and_compare(question));
        tokio::select! {
            biased;
            reading = &mut direct => match reading {
                Err(Error::Unavailable(_)) => around.await.unwrap_or(reading),
                reading => reading,
            },
            reading = &mut around => match reading {
                Some(reading) => reading,
                None => match direct.await {
                    Err(error @ Error::Unavailable(_)) => self.ask_around(question).await.ok_or(error)?,
                    reading => reading,
                },
            },
        }
    }

    /// Asks the voters, and once in a beat a few of their guardians too.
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
            // A guardian that is behind may not have heard of its deletion.
            (Err(Error::Refused(Refusal::NoSuchBucket)), Ok(_)) => {
                other.height >= views.height(&position)
            }
            (Ok((own @ Answer::Name(_), _)), Ok(theirs)) if !question.query.can_recur() => {
                version(own) < version(theirs)
            }
            (Ok((own, _)), Ok(theirs)) => own != theirs && other.height >= views.height(&position),
            _ => false,
        };
        if let Some(other) =
            other.filter(|other| is_old(&reply, other) && views.cluster_of(&position) == home)
        {
            // A write may have come between. Honest voters now get that far before they answer.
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
                    "the core of cluster {:?} serves old records, and is being read around",
                    home.view().label().to_string()
                );
                views.distrust(home.view());
                return provisional(question, &other, std::slice::from_ref(&other));
            }
        }
        reply.map(|(answer, bodies)| Reading { answer, bodies, is_provisional: false })
    }

    /// What just enough of a guardian say, if they say so soon.
    async fn second_opinion(&self, question: &Question<'_>) -> Option<WitnessAnswer> {
        let network = self.0.views().network();
        let position = question.query.position(question.asker);
        let home = network.cluster_of(&position);
        let mut groups = guardians(&network, &position);
        for group in &mut groups {
            // Against a core that answers, a few spares are not enough.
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

    async fn ask_around(&self, question: &Question<'_>) -> Option<Result<Reading, Error>> {
        let started = Instant::now();
        let position = question.query.position(question.asker);
        let mut has_surveyed = false;
        loop {
            let network = self.0.views().network();
            let home = network.cluster_of(&position);
            let mut groups = guardians(&network, &position);
            if !self.0.views().is_distrusted(home.view()) {
                // A write that a quorum has is with one of any so many voters.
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
            // One that is ahead may be lying, or the only one to have heard. The others soon will.
            let is_ahead = |other: &WitnessAnswer| {
                other.height > believed.height && other.answer != believed.answer
            };
            if !heard.iter().any(is_ahead)
                || started.elapsed() >= self.0.timers().heartbeat_interval() * 2
            {
                tracing::debug!("cluster {:?} was read around", home.view().label().to_string());
                return Some(provisional(question, &believed, &heard));
            }
            sleep(GRACE).await;
        }
    }

    /// Once what it has heard `is_enough`, the rest have `grace`.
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

/// The seats of each guardian of `position`, or in a network of one cluster its spares.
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

/// The latest answer that enough of one panel give, at a height that an honest one has reached.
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
