//! What a core member does for the segments and buckets that its cluster is home to.

mod copies;
mod disperse;
mod listed;
mod names;
