//! `codec`: a file as shard files. File `i` holds shard `i` of each segment, as frames end to end.

mod decode;
mod encode;

use anyhow::Result;
use datacube_codec::frame;

use crate::args::{Code, Codec};
use crate::output::Output;

pub(crate) async fn run(out: Output, command: Codec) -> Result<()> {
    match command {
        Codec::Encode { file, dir, code, stretch } => {
            let (code, usual) = match code {
                Code::Online => (frame::Code::Online, 1.5),
                Code::Lt => (frame::Code::Lt, 1.5),
                // A lost shard can then be regenerated from all the others.
                Code::Regenerating => (frame::Code::Regenerating, 2.0),
            };
            encode::encode(out, &file, &dir, code, stretch.unwrap_or(usual)).await
        }
        Codec::Decode { dir, file } => decode::decode(out, &dir, &file).await,
    }
}
