//! What the benchmarks share with the gateway's tests.

pub mod s3;
