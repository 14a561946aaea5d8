/// Why coding or decoding failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller asked for a code that cannot exist.
    #[error("invalid code parameter: {0}")]
    Parameter(&'static str),
    /// A block or shard has the wrong length for its code.
    #[error("expected {expected} bytes of coded data but got {found}")]
    Length {
        /// The length that the code calls for.
        expected: usize,
        /// The length given.
        found: usize,
    },
    /// The blocks at hand do not determine the data.
    #[error("too few shards: at least {missing_blocks} more independent check blocks are needed")]
    Undecodable {
        /// How far the rank falls short.
        missing_blocks: usize,
    },
    /// A frame is cut short, altered, or not a frame at all.
    #[error("the shard is damaged")]
    Damaged,
    /// A frame is whole, but in a format that this release does not know.
    #[error("the shard is in format {0}, which needs a newer release")]
    Version(u16),
}
