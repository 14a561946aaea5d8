//! The circuits that an endpoint carries or ends, and what becomes of each packet that it receives.
//!
//! A packet of a circuit is a byte for its kind, the sender's label, and then an ordinary QUIC packet. To
//! QUIC, the other end of a circuit has a *stand-in* address in 0.0.0.0/8, where no machine is.
//!
//! This is public only for the simulator and the fuzzer.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use tokio::time::Instant;

use super::admission_control::source_of;
use crate::traversal::{CIRCUIT_LEASE, Circuit};

const HEADER_BYTES: usize = 9;
/// A QUIC packet can start with either of these too. Its next bytes are then random, and match no label.
const DATA: u8 = 0;
const PROBE: u8 = 1;
/// At this limit, the address with the most entries in a table loses its oldest.
const MAX_ENTRIES: usize = 8192;
const SWEEP_PERIOD: Duration = Duration::from_secs(10);
const STAND_INS: u32 = (1 << 24) - 1;

/// A label, and the address from which packets with that label are taken.
type Key = (Circuit, SocketAddr);

/// What becomes of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It goes to QUIC, as coming from this address.
    Deliver(SocketAddr),
    Forward(SocketAddr),
    Consumed,
}

/// Consecutive packets of one fate. Each but the last is `stride` bytes long.
#[derive(Debug, PartialEq, Eq)]
pub struct Run {
    pub fate: Fate,
    pub bytes: Range<usize>,
    pub stride: usize,
}

#[derive(Default)]
pub struct Circuits {
    /// As a relay: where packets go on to.
    forwards: Table<SocketAddr>,
    ends: Table<End>,
    stand_ins: BTreeMap<SocketAddr, Key>,
    last_stand_in: u32,
}

struct End {
    stand_in: SocketAddr,
    peer: IpAddr,
    probed_from: Option<SocketAddr>,
}

impl Circuits {
    pub fn forward(&mut self, circuit: Circuit, caller: SocketAddr, callee: SocketAddr) {
        self.forwards.insert((circuit, caller), caller.ip(), callee);
        self.forwards.insert((circuit.other_end(), callee), caller.ip(), caller);
    }

    /// Returns the stand-in address, which stays the same for as long as the circuit is renewed.
    pub fn join(&mut self, circuit: Circuit, relay: SocketAddr, peer: IpAddr) -> SocketAddr {
        let key = (circuit, relay);
        let stand_in = self.ends.get(&key).map(|end| end.stand_in).unwrap_or_else(|| {
            self.last_stand_in = self.last_stand_in % STAND_INS + 1;
            (Ipv4Addr::from_bits(self.last_stand_in), 1).into()
        });
        self.stand_ins.insert(stand_in, key);
        if self.ends.insert(key, relay.ip(), End { stand_in, peer, probed_from: None }) {
            self.stand_ins
                .retain(|at, key| self.ends.get(key).is_some_and(|it| it.stand_in == *at));
        }
        stand_in
    }

    pub fn probed_from(&self, circuit: Circuit, relay: SocketAddr) -> Option<SocketAddr> {
        self.ends.get(&(circuit, relay))?.probed_from
    }

    /// The address of the machine that `address` stands for, by its relay's word, or else its own.
    pub fn machine_at(&self, address: SocketAddr) -> IpAddr {
        let end = self.stand_ins.get(&address).and_then(|key| self.ends.get(key));
        end.map_or(address.ip(), |end| end.peer)
    }

    /// The relay that leads to `stand_in`, and the label for its packets.
    pub fn route(&self, stand_in: SocketAddr) -> Option<(Circuit, SocketAddr)> {
        self.stand_ins.get(&stand_in).copied().filter(|key| self.ends.get(key).is_some())
    }

    /// Sorts the packets that have come `from` one address, each but the last of `stride` bytes. It relabels
    /// those to forward, and takes the labels off those to deliver.
    pub fn sort(&mut self, from: SocketAddr, packets: &mut [u8], stride: usize) -> Vec<Run> {
        let mut runs = Vec::<Run>::new();
        let stride = stride.max(1);
        for start in (0..packets.len()).step_by(stride) {
            let end = packets.len().min(start + stride);
            let (fate, skipped) = self.fate(from, &mut packets[start..end]);
            let kept = start + skipped..end;
            match runs.last_mut().filter(|run| run.fate == fate && run.stride + skipped == stride) {
                Some(run) => {
                    if run.bytes.end != kept.start {
                        packets.copy_within(kept.clone(), run.bytes.end);
                    }
                    run.bytes.end += kept.len();
                }
                None => runs.push(Run { fate, bytes: kept, stride: stride - skipped }),
            }
        }
        runs
    }

    /// Also returns how many bytes to leave off the packet's start.
    fn fate(&mut self, from: SocketAddr, packet: &mut [u8]) -> (Fate, usize) {
        let ordinary = (Fate::Deliver(from), 0);
        let Some(([kind, label @ ..], rest)) = packet.split_first_chunk_mut::<HEADER_BYTES>()
        else {
            return ordinary;
        };
        let circuit = Circuit(u64::from_le_bytes(*label));
        match (*kind, rest.is_empty()) {
            (DATA, false) => {
                if let Some(to) = self.forwards.get(&(circuit, from)) {
                    *label = circuit.other_end().0.to_le_bytes();
                    return (Fate::Forward(*to), 0);
                }
                let end = self.ends.get(&(circuit, from));
                end.map_or(ordinary, |end| (Fate::Deliver(end.stand_in), HEADER_BYTES))
            }
            (PROBE, true) => {
                let least = (circuit, (Ipv4Addr::UNSPECIFIED, 0).into());
                let ends = self.ends.entries.range_mut(least..);
                for (_, entry) in ends.take_while(|((label, _), _)| *label == circuit) {
                    entry.value.probed_from = Some(from);
                }
                (Fate::Consumed, 0)
            }
            _ => ordinary,
        }
    }
}

pub fn is_stand_in(address: SocketAddr) -> bool {
    matches!(address.ip().to_canonical(), IpAddr::V4(ip) if (1..=STAND_INS).contains(&ip.to_bits()))
}

/// Whether any of these packets could belong to a circuit.
pub fn may_be_labelled(packets: &[u8], stride: usize) -> bool {
    packets.iter().step_by(stride.max(1)).any(|kind| matches!(*kind, DATA | PROBE))
}

/// `packets` with a label on each, and the length that each but the last then has.
pub fn labelled(circuit: Circuit, packets: &[u8], stride: usize) -> (Vec<u8>, usize) {
    let packets = packets.chunks(stride.max(1));
    let mut labelled = Vec::with_capacity(packets.len() * (HEADER_BYTES + stride));
    for packet in packets {
        labelled.push(DATA);
        labelled.extend(circuit.0.to_le_bytes());
        labelled.extend_from_slice(packet);
    }
    (labelled, HEADER_BYTES + stride)
}

/// A probe from the end that has the label `circuit`.
pub fn probe(circuit: Circuit) -> Vec<u8> {
    [&[PROBE][..], &circuit.other_end().0.to_le_bytes()].concat()
}

struct Table<T> {
    entries: BTreeMap<Key, Entry<T>>,
    swept: Instant,
}

struct Entry<T> {
    value: T,
    /// Who asked for it.
    source: IpAddr,
    until: Instant,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), swept: Instant::now() }
    }
}

impl<T> Table<T> {
    fn get(&self, key: &Key) -> Option<&T> {
        self.entries.get(key).filter(|entry| Instant::now() < entry.until).map(|entry| &entry.value)
    }

    /// Returns whether other entries may have gone.
    fn insert(&mut self, key: Key, source: IpAddr, value: T) -> bool {
        let now = Instant::now();
        self.entries
            .insert(key, Entry { value, source: source_of(source), until: now + CIRCUIT_LEASE });
        if self.entries.len() <= MAX_ENTRIES && now < self.swept + SWEEP_PERIOD {
            return false;
        }
        self.swept = now;
        self.entries.retain(|_, entry| now < entry.until);
        if self.entries.len() > MAX_ENTRIES {
            let mut counts = BTreeMap::<IpAddr, usize>::new();
            self.entries.values().for_each(|entry| *counts.entry(entry.source).or_default() += 1);
            let rank = |entry: &Entry<T>| (counts[&entry.source], std::cmp::Reverse(entry.until));
            let oldest = self.entries.iter().max_by_key(|(_, entry)| rank(entry));
            oldest.map(|(key, _)| *key).inspect(|key| _ = self.entries.remove(key));
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CIRCUIT: Circuit = Circuit(0x1234);

    fn at(machine: u8) -> SocketAddr {
        ([192, 0, 2, machine], 7440).into()
    }

    fn fate(circuits: &mut Circuits, from: SocketAddr, circuit: Circuit) -> Fate {
        let (mut packet, stride) = labelled(circuit, b"quic", 4);
        circuits.sort(from, &mut packet, stride)[0].fate
    }

    #[tokio::test(start_paused = true)]
    async fn a_relay_sends_only_to_the_other_end_and_only_while_the_circuit_is_renewed() {
        let mut relay = Circuits::default();
        relay.forward(CIRCUIT, at(1), at(2));
        assert_eq!(fate(&mut relay, at(1), CIRCUIT), Fate::Forward(at(2)));
        assert_eq!(fate(&mut relay, at(2), CIRCUIT.other_end()), Fate::Forward(at(1)));
        for (from, circuit) in [(3, CIRCUIT), (2, CIRCUIT), (1, Circuit(0x1236))] {
            assert_eq!(fate(&mut relay, at(from), circuit), Fate::Deliver(at(from)));
        }
        tokio::time::advance(CIRCUIT_LEASE).await;
        assert_eq!(fate(&mut relay, at(1), CIRCUIT), Fate::Deliver(at(1)));
    }

    #[tokio::test]
    async fn packets_of_two_circuits_and_of_none_come_apart_in_order() {
        let mut end = Circuits::default();
        let [one, two] = [2, 4].map(|label| end.join(Circuit(label), at(1), at(9).ip()));
        assert!(is_stand_in(one) && end.machine_at(one) == at(9).ip());
        assert_eq!(end.join(Circuit(2), at(1), at(9).ip()), one);

        let own = b"@ordinary QUIC".to_vec();
        let parts =
            [labelled(Circuit(2), b"aaaaabbbbb", 5).0, own, labelled(Circuit(4), b"cccccd", 5).0];
        let mut packets = parts.concat();
        let runs = end.sort(at(1), &mut packets, 14).into_iter();
        let found = Vec::from_iter(runs.map(|run| (run.fate, &packets[run.bytes], run.stride)));
        let expected = [(one, &b"aaaaabbbbb"[..], 5), (at(1), &parts[1], 14), (two, b"cccccd", 5)];
        assert_eq!(
            found,
            expected.map(|(from, bytes, stride)| (Fate::Deliver(from), bytes, stride))
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_relay_that_floods_an_end_with_circuits_displaces_only_its_own() {
        let mut end = Circuits::default();
        let honest = end.join(CIRCUIT, at(1), at(9).ip());
        for label in 0..MAX_ENTRIES as u64 + 10 {
            end.join(Circuit(label), at(2), at(9).ip());
        }
        assert_eq!(end.route(honest), Some((CIRCUIT, at(1))));
        assert_eq!([end.ends.entries.len(), end.stand_ins.len()], [MAX_ENTRIES; 2]);
    }
}
