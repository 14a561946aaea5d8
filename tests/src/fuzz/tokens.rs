//! Whatever may be pasted: tokens, keys, addresses and names.

use std::str::FromStr;

use datacube_node::{AdminPort, Class, Config, HomeDir, Network, ObjectName, ShareToken};
use datacube_overlay::{Address, Guest, Id, Invitation, NodeName, encoding};
use datacube_rig::peers::wire::Raw;
use datacube_rig::simulate;
use datacube_rig::workload::{name, put};

const PREFIXES: [&str; 4] = ["dcinvite", "dcshare", "dcnetwork", "dcowner"];

pub(super) fn run(input: &[u8]) {
    read(&String::from_utf8_lossy(input));
    let _ = HomeDir::exported_owner(input);
    // With a good checksum, which no fuzzer could find.
    if let Some((kind, value)) = input.split_first() {
        read(&encoding::to_token(
            PREFIXES[usize::from(*kind) % PREFIXES.len()],
            1,
            &Raw(value.into()),
        ));
    }
}

fn read(text: &str) {
    if let Some(invitation) = round_trip::<Invitation>(text) {
        let _ = (invitation.grant().position(), invitation.contacts().len());
    }
    round_trip::<ShareToken>(text);
    round_trip::<Address>(text);
    round_trip::<ObjectName>(text);
    round_trip::<Class>(text);
    round_trip::<NodeName>(text);
    let _ = Config::parse_rate(text);
    round_trip::<AdminPort>(text);
    let _ = (Config::parse_capacity(text), HomeDir::exported_owner(text.as_bytes()));
    if let Ok(network) = encoding::from_token::<Network>(PREFIXES[2], 1, text) {
        let view = network.owner(&Id::of(text.as_bytes())).view();
        let _ = (view.label(), view.span().labels(), view.term(), network.union(&network));
    }
}

/// What has been read prints as something that reads the same.
fn round_trip<T: FromStr + ToString>(text: &str) -> Option<T> {
    let value = text.parse::<T>().ok()?;
    assert_eq!(
        value.to_string().parse::<T>().ok().map(|it| it.to_string()),
        Some(value.to_string())
    );
    Some(value)
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    simulate(0, 2, async |rig| {
        let client = rig.client();
        put(&client, &name("key"), b"").await.expect("the nodes are up");
        let share = client.open(&name("key")).await.expect("it is there").share();
        let invitation = rig.invite(Guest::Owner, Default::default());
        assert!(invitation.to_string().starts_with(PREFIXES[0]));
        vec![
            encoding::encode(&(0u8, &invitation)),
            encoding::encode(&(1u8, &share)),
            encoding::encode(&(2u8, rig.network())),
            encoding::encode(&(3u8, [1u8; 32], rig.network(), Some("bucket = 'b'"))),
            invitation.to_string().into(),
            "[::1]:7440".into(),
            "bucket/key".into(),
            "1.5 TiB".into(),
        ]
    })
}
