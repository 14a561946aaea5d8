//! The shipping code on a virtual clock. These share one program, which is quicker to build.
#![cfg(test)]

mod absence;
mod admission;
mod agreement;
mod archive;
mod audits;
mod churn;
mod classes;
mod collection;
mod collusion;
mod disks;
mod durability;
mod fuzzed;
mod growth;
mod latency;
mod liars;
mod links;
mod model;
mod multipart;
mod objects;
mod partitions;
mod power;
mod private;
mod repair;
mod reshaping;
mod routing;
mod storms;
mod succession;

#[global_allocator]
static ALLOCATOR: datacube_node::program::Allocator = datacube_node::program::Allocator;
