//! Asking a cluster's voters for the time.

use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::{Contact, Id};
use datacube_protocol::Error;
use datacube_protocol::messages::ReadClock;
use datacube_protocol::records::{Clock, ClockReading, Now, Timed};
use datacube_protocol::views::Cluster;
use futures_util::future::BoxFuture;

use super::attempts::Attempts;
use super::session::Session;
use super::tally::{Tally, ask_voters};
use crate::rpc::{Failure, Health, Reply};

/// If the first quorum's readings differ by more than this, the other voters are waited for. Otherwise one slow
/// clock that answers quickly could keep every lock from ending.
const AGREEING_MILLIS: u64 = 500;
const GRACE: Duration = Duration::from_secs(1);

impl Session {
    /// Signed readings of the clocks of a quorum of the voters that own `position`.
    pub fn read_clock(&self, position: Id, subject: Id) -> BoxFuture<'_, Result<Clock, Error>> {
        Box::pin(async move { Ok(self.read_time(position, subject).await?.0) })
    }

    /// Like [`read_clock`](Self::read_clock), with the time that the readings prove.
    pub(crate) async fn read_time(&self, position: Id, subject: Id) -> Result<(Clock, Now), Error> {
        let request = ReadClock { position, subject };
        let mut attempts = Attempts::new(position);
        loop {
            let cluster = self.0.views().cluster_of(&position);
            let mut clock = Clock { subject, readings: Vec::new() };
            let mut calls = ask_voters(&self.0, &cluster, &request, &Bytes::new());
            let tally = Tally::of(&mut calls, &cluster, &attempts, |voter, reply| {
                add(&mut clock, &cluster, voter, reply)
            });
            let mut tally = tally.await;
            if let Some(verdict) = self.conclude(&cluster, &mut tally, |it| it.is_transient()) {
                verdict?;
                let times = clock.readings.iter().map(|it| it.millis);
                if times
                    .clone()
                    .max()
                    .zip(times.min())
                    .is_some_and(|(max, min)| max - min > AGREEING_MILLIS)
                {
                    calls.wind_down_for(Health::Slow, GRACE);
                    while let Some((voter, reply)) = calls.next().await {
                        let _ = reply.and_then(|reply| add(&mut clock, &cluster, &voter, reply));
                    }
                }
                let now = clock.now(cluster.quorum(), |_| true).ok_or(Error::Forged)?;
                return Ok((clock, now));
            }
            drop(calls);
            self.recover(&mut attempts, &cluster, &tally).await?;
        }
    }
}

fn add(
    clock: &mut Clock,
    cluster: &Cluster,
    from: &Contact,
    reply: Reply<ClockReading>,
) -> Result<(), Failure> {
    let reading = reply.result?;
    let ClockReading { voter, millis, signature } = &reading;
    let is_sound = *voter == from.key
        && voter
            .verify(cluster.view().network(), &Timed(clock.subject, *millis), signature)
            .is_ok();
    if !is_sound {
        return Err(Failure::Lied);
    }
    clock.readings.push(reading);
    Ok(())
}
