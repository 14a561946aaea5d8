//! The real program, with real node processes on loopback.
#![cfg(test)]

mod bench;
mod classes;
mod codec;
mod dev;
mod healing;
mod home;
mod lab;
mod networks;
mod objects;
mod plan;
mod reshaping;
mod s3;
