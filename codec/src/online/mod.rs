//! Online codes (Maymounkov, 2002).
//!
//! Data is cut into *input blocks*. Pre-coding appends a few *auxiliary blocks*, each the XOR of
//! some inputs; together they are the *composite blocks*. A *check block* is the XOR of a few
//! composite blocks, and there is no limit to how many can be made. A *shard* is a run of check
//! blocks that is stored and fetched as one.
//!
//! A [`Code`] fixes the shape. A [`Graph`] adds a key, from which anyone derives the same blocks.
//! Whether a set of shards decodes depends on which they are, not only on how many: ask
//! [`Graph::decodes`] or a [`Rank`].

mod code;
mod collect;
mod decoder;
mod encoder;
mod graph;
mod peeler;
mod rank;
mod schedule;

pub use code::Code;
pub use collect::Strategy;
pub use decoder::Decoder;
pub use encoder::Encoder;
pub use graph::Graph;
pub use rank::Rank;
