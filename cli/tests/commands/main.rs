//! The real program, with real node processes on loopback.
#![cfg(test)]

mod codec;
mod dev;
mod home;
mod networks;
mod objects;
mod reshaping;
