//! The shipping code on a virtual clock. These share one program, which is quicker to build.
#![cfg(test)]

mod absence;
mod access;
mod admission;
mod agreement;
mod archive;
mod audits;
mod churn;
mod classes;
mod collection;
mod collusion;
mod dead;
mod disks;
mod durability;
mod erasure;
mod erasure_hostile;
mod erasure_uploads;
mod failover;
mod fuzzed;
mod growth;
mod latency;
mod links;
mod malicious;
mod merges;
mod model;
mod multipart;
mod objects;
mod partitions;
mod power;
mod private;
mod ransom;
mod repair;
mod reshaping;
mod routers;
mod routing;
mod sites;
mod storms;
mod thief;
mod upgrades;
mod versions;
mod weights;

#[global_allocator]
static ALLOCATOR: datacube_node::program::Allocator = datacube_node::program::Allocator;
