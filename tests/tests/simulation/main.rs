//! The shipping code on a virtual clock. These share one program, which is quicker to build.
#![cfg(test)]

mod admission;
mod agreement;
mod durability;
mod growth;
mod liars;
mod objects;
mod storms;
