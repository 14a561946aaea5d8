//! Any packets, at a socket that carries one circuit as a relay and ends another.

use std::net::SocketAddr;

use datacube_overlay::quic::circuits::{self, Circuits, Fate};
use datacube_overlay::traversal::Circuit;

const CARRIED: Circuit = Circuit(2);
const ENDED: Circuit = Circuit(4);

fn at(machine: u8) -> SocketAddr {
    ([192, 0, 2, machine % 4], 7440).into()
}

/// The first byte picks the sender, and the second is the length of each packet.
pub(super) fn run(input: &[u8]) {
    let Some(([sender, stride], packets)) = input.split_first_chunk() else { return };
    let mut circuits = Circuits::default();
    circuits.forward(CARRIED, at(0), at(1));
    let stand_in = circuits.join(ENDED, at(2), at(3).ip());
    let sender = at(*sender);
    let mut end = 0;
    for run in circuits.sort(sender, &mut packets.to_vec(), usize::from(*stride)) {
        // QUIC would loop for ever on a stride of zero.
        assert!(run.stride > 0 && end <= run.bytes.start && run.bytes.end <= packets.len());
        end = run.bytes.end;
        match run.fate {
            Fate::Forward(to) => assert!([[at(0), at(1)], [at(1), at(0)]].contains(&[sender, to])),
            Fate::Deliver(from) => assert!(from == sender || (from == stand_in && sender == at(2))),
            Fate::Consumed => {}
        }
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let data = |sender: u8, circuit| {
        let (packets, stride) = circuits::labelled(circuit, b"threepacketsin", 5);
        [&[sender, stride as u8], &packets[..]].concat()
    };
    let probe = [&[3, 9], &circuits::probe(ENDED.other_end())[..]].concat();
    vec![data(0, CARRIED), data(1, CARRIED.other_end()), data(2, ENDED), data(3, ENDED), probe]
}
