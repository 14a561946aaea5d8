//! How much redundancy four nines take, and how to spread an upload over a cloud and five peers.

use datacube_planner::upload::{Holder, Problem};
use datacube_planner::{Error, redundancy, risk_of};

fn main() -> Result<(), Error> {
    let copies = redundancy::least_copies(0.85, risk_of(4.0))?;
    let shards = redundancy::least_shards(0.85, risk_of(4.0), 7)?;
    assert_eq!((copies, shards), (5, 15));

    let mut holders = vec![Holder::new(0.999, 50e6); 5];
    holders.push(Holder::new(0.999_999, 50e6));
    let plan = Problem::new(holders, risk_of(6.0), 100e6).solve()?;
    println!("{:?} in {:.1} ms", plan.packets, plan.seconds * 1e3);
    Ok(())
}
