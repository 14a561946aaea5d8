//! The real program, with real node processes on loopback.
#![cfg(test)]

mod codec;
mod dev;
mod healing;
mod home;
mod networks;
mod objects;
mod reshaping;
