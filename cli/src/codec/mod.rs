//! `codec`: a file as shard files. File `i` holds shard `i` of each segment, as frames end to end.

mod decode;
mod encode;

use anyhow::Result;

use crate::args::{Code, Codec};
use crate::output::Output;

pub(crate) async fn run(out: Output, command: Codec) -> Result<()> {
    match command {
        Codec::Encode { file, dir, code: Code::Online, stretch } => {
            encode::encode(out, &file, &dir, stretch).await
        }
        Codec::Decode { dir, file } => decode::decode(out, &dir, &file).await,
    }
}
