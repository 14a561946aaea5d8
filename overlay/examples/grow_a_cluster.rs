//! Founds a network, invites seven nodes, and places a segment's shards on the spares.

use datacube_overlay::*;

fn main() -> Result<(), Error> {
    // Real secrets come from the operating system's random numbers.
    let identity = |secret| Identity::from_secret([secret; 32]);
    let (admission, owner) = (identity(100), identity(101));
    let founder = Contact { key: identity(0).public_key(), address: "10.0.0.1:7440".parse()? };
    let genesis = Genesis::new(
        admission.public_key(),
        (Id([0; 32]), founder),
        owner.public_key(),
        Settings::default(),
        0,
    );

    let (now, mut view) = (1_800_000_000, genesis.first_view());
    for n in 1..8 {
        let guest = Guest::Node(Id([n * 32; 32]));
        let token = Invitation::issue(&admission, &view, guest, now + 60, [n; 32]).to_string();

        let node = (&identity(n), format!("10.0.0.{}:7440", n + 1).parse()?);
        let application = token.parse::<Invitation>()?.apply(&owner, Some(node))?;

        let admitted = application.verify(&genesis)?;
        admitted.grant.check_time(now)?;
        let (id, contact) = admitted.node.expect("the invitation was for a node");
        view = view.admit(id, contact.clone(), now)?.ready(&contact.key, &genesis.settings)?;
    }
    assert_eq!((view.core().count(), view.spares().count()), (4, 4));

    let segment = Id([9; 32]);
    let links: Vec<Id> = placement::hash_chain(&segment).take(24).collect();

    let holders = placement::shard_holders(&view, &genesis.settings, &segment, &links, 17);
    println!("shard 0 belongs on {:.8} and {:.8}", holders[0][0].id, holders[0][1].id);
    Ok(())
}
