//! The real program, with real node processes on loopback.
#![cfg(test)]

mod access;
mod admin;
mod advice;
mod bench;
mod classes;
mod codec;
mod dev;
mod disks;
mod doctor;
mod erasure;
mod formats;
mod healing;
mod home;
mod lab;
mod networks;
mod objects;
mod operator;
mod options;
mod permissions;
mod plan;
mod reshaping;
mod resuming;
mod s3;
mod salvage;
mod sites;
mod sources;
mod trees;
mod versions;
