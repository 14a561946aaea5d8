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
use datacube_protocol::messages::{Ask, Attestation};
use datacube_protocol::views::{Cluster, Network};
use datacube_protocol::{Error, Refusal};
use futures_util::future::join;
use tokio::time::{Instant, sleep, timeout};

use super::session::Session;
use crate::routing::VIEW_PATIENCE;
use crate::rpc::{Health, Round};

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
struct Testimony {
    witness: PublicKey,
    height: u64,
    answer: Result<Answer, Refusal>,
    body: Bytes,
}

/// Witnesses of whom so many agreeing are believed, and so many answering have missed no write.
struct Panel<'a> {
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
        let (question, position) =
            (&Question { asker, query: &query, wants_body, counted }, query.position(asker));
        let home = || self.0.atlas().owner(&position);
        if self.0.atlas().is_distrusted(home().view()) {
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
        let (atlas, position) = (self.0.atlas(), question.query.position(question.asker));
        let (home, ask) = (atlas.owner(&position), || {
            self.ask(question.asker, question.query.clone(), question.wants_body)
        });
        let is_due = atlas.should_compare(&home, self.0.tempo().beat());
        let (mut reply, other) =
            join(ask(), async { if is_due { self.second_opinion(question).await } else { None } })
                .await;
        let is_old =
            |reply: &Result<(Answer, _), Error>, other: &Testimony| match (reply, &other.answer) {
                // A guardian that is behind may not have heard of its deletion.
                (Err(Error::Refused(Refusal::NoSuchBucket)), Ok(_)) => {
                    other.height >= atlas.height(&position)
                }
                (Ok((own @ Answer::Name(_), _)), Ok(theirs)) if !question.query.can_recur() => {
                    version(own) < version(theirs)
                }
                (Ok((own, _)), Ok(theirs)) => {
                    own != theirs && other.height >= atlas.height(&position)
                }
                _ => false,
            };
        if let Some(other) =
            other.filter(|other| is_old(&reply, other) && atlas.owner(&position) == home)
        {
            // A write may have come between. Honest voters now get that far before they answer.
            atlas.expect_height(&home, other.height);
            reply = ask().await;
            if is_old(&reply, &other)
                && atlas.owner(&position) == home
                && self
                    .second_opinion(question)
                    .await
                    .is_some_and(|again| again.answer == other.answer && is_old(&reply, &again))
            {
                tracing::warn!(
                    "the core of cluster {:?} serves old records, and is being read around",
                    home.view().label().to_string()
                );
                atlas.distrust(home.view());
                return provisional(question, &other, std::slice::from_ref(&other));
            }
        }
        reply.map(|(answer, bodies)| Reading { answer, bodies, is_provisional: false })
    }

    /// What just enough of a guardian say, if they say so soon.
    async fn second_opinion(&self, question: &Question<'_>) -> Option<Testimony> {
        let (network, position) =
            (self.0.atlas().network(), question.query.position(question.asker));
        let (home, mut panels) = (network.owner(&position), guardians(&network, &position));
        for panel in &mut panels {
            // Against a core that answers, a few spares are not enough.
            panel.believed = panel
                .believed
                .max(home.tolerated_liars() + 1)
                .max(if network.clusters().len() == 1 { panel.complete } else { 0 });
            panel.members.retain(|member| self.0.may_be_up(&member.contact));
            panel.members.truncate(panel.believed);
        }
        panels.retain(|panel| panel.members.len() == panel.believed);
        let heard = timeout(
            GRACE,
            self.hear(question, &panels, |heard| best(&panels, heard).is_some(), Duration::ZERO),
        );
        best(&panels, &heard.await.ok()?)
    }

    async fn ask_around(&self, question: &Question<'_>) -> Option<Result<Reading, Error>> {
        let (started, position, mut has_surveyed) =
            (Instant::now(), question.query.position(question.asker), false);
        loop {
            let network = self.0.atlas().network();
            let (home, mut panels) = (network.owner(&position), guardians(&network, &position));
            if !self.0.atlas().is_distrusted(home.view()) {
                // A write that a quorum has is with one of any so many voters.
                let (members, believed) =
                    (Vec::from_iter(home.view().voters()), home.tolerated_liars() + 1);
                panels.push(Panel {
                    complete: members.len() - home.quorum() + 1,
                    members,
                    believed,
                });
            }
            let is_complete = |heard: &[Testimony]| {
                panels.iter().any(|panel| panel.among(heard).count() >= panel.complete)
            };
            let heard = self.hear(question, &panels, is_complete, GRACE).await;
            let Some(believed) = best(&panels, &heard).filter(|_| is_complete(&heard)) else {
                if std::mem::replace(&mut has_surveyed, true) {
                    return None;
                }
                self.0.survey(home.view().span().borders(), started, VIEW_PATIENCE).await;
                if self.0.atlas().network() == network {
                    return None;
                }
                continue;
            };
            // One that is ahead may be lying, or the only one to have heard. The others soon will.
            let is_ahead = |other: &Testimony| {
                other.height > believed.height && other.answer != believed.answer
            };
            if !heard.iter().any(is_ahead) || started.elapsed() >= self.0.tempo().beat() * 2 {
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
        panels: &[Panel<'_>],
        is_enough: impl Fn(&[Testimony]) -> bool,
        grace: Duration,
    ) -> Vec<Testimony> {
        let Question { asker, query, wants_body, .. } = *question;
        let (position, nonce, network) = (
            query.position(asker),
            self.0.runtime().environment.random(),
            self.0.atlas().network(),
        );
        let request = Ask {
            position,
            query: query.clone(),
            nonce,
            at: None,
            wants_body,
            is_for_witness: true,
        };
        let witnesses =
            panels.iter().flat_map(|panel| &panel.members).map(|member| &member.contact);
        let (mut round, mut heard) = (
            Round::each(&self.0, witnesses, |peer| {
                self.0.exchange(peer, request.clone(), Bytes::new())
            }),
            Vec::new(),
        );
        let started = Instant::now();
        while let Ok(Some((peer, reply))) =
            tokio::time::timeout_at(started + 2 * VIEW_PATIENCE, round.next()).await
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
                && !attested.answer.as_ref().is_err_and(Refusal::is_passing)
                && heard.iter().all(|earlier: &Testimony| earlier.witness != peer.key)
            {
                heard.push(Testimony {
                    witness: peer.key,
                    height: reply.stamp.height,
                    answer: attested.answer,
                    body: reply.body,
                });
            }
            match is_enough(&heard) {
                true if grace.is_zero() => break,
                true => round.wind_down_for(Health::Slow, grace),
                false => {}
            }
        }
        heard
    }
}

impl Panel<'_> {
    fn among<'a>(&self, heard: &'a [Testimony]) -> impl Iterator<Item = &'a Testimony> {
        heard.iter().filter(|testimony| {
            self.members.iter().any(|member| member.contact.key == testimony.witness)
        })
    }
}

/// The seats of each guardian of `position`, or in a network of one cluster its spares.
fn guardians<'a>(network: &'a Network, position: &datacube_overlay::Id) -> Vec<Panel<'a>> {
    let home = network.owner(position);
    let panel = |guardian: &'a Cluster| Panel {
        members: guardian.view().seated().collect(),
        believed: guardian.tolerated_liars() + 1,
        complete: guardian.quorum(),
    };
    let spares = Vec::from_iter(home.view().spares().filter(|_| network.clusters().len() == 1));
    let (believed, complete) = (spares.len().min(home.tolerated_liars() + 1), spares.len() / 2 + 1);
    let spares = (!spares.is_empty()).then_some(Panel { members: spares, believed, complete });
    network.guardians(home.view().span()).into_iter().map(panel).chain(spares).collect()
}

/// The latest answer that enough of one panel give, at a height that an honest one has reached.
fn best(panels: &[Panel<'_>], heard: &[Testimony]) -> Option<Testimony> {
    let believed = panels.iter().flat_map(|panel| {
        panel.among(heard).filter(|one| {
            panel
                .among(heard)
                .filter(|other| other.answer == one.answer && other.height >= one.height)
                .count()
                >= panel.believed
        })
    });
    believed.max_by_key(|testimony| testimony.height).cloned()
}

fn version(answer: &Answer) -> u64 {
    match answer {
        Answer::Name(Some(record)) => record.unverified().version,
        _ => 0,
    }
}

fn provisional(
    question: &Question<'_>,
    believed: &Testimony,
    heard: &[Testimony],
) -> Result<Reading, Error> {
    question.counted.fetch_add(1, Relaxed);
    let bodies = heard.iter().map(|testimony| testimony.body.clone()).collect();
    Ok(Reading { answer: believed.answer.clone()?, bodies, is_provisional: true })
}
