//! One request and its reply on one stream. A frame is the lengths of its head and body, as 32-bit
//! little-endian numbers, and then both.

use bytes::Bytes;
use quinn::{Connection, ReadError, ReadExactError, RecvStream, SendStream, VarInt, WriteError};

use super::pace::{Pace, Paces, Priority};
use super::{BULK_BODY_BYTES, unreachable};
use crate::transport::{Error, Frame, MAX_BODY_BYTES, MAX_HEAD_BYTES};

/// What a server resets a stream with, if the request is over the limits.
pub(super) const TOO_LARGE: VarInt = VarInt::from_u32(1);
const GIVEN_UP: VarInt = VarInt::from_u32(0);

/// A part of a frame.
#[derive(Clone, Copy)]
pub(super) enum Part {
    /// The head of a request, which is how agreement messages travel.
    Request,
    /// The head of a reply, or a head that a stranger has sent.
    Head,
    Body,
}

impl Part {
    /// The priority of the piece at `offset`, in a part of this `length`.
    fn priority(self, offset: usize, length: usize) -> Priority {
        match self {
            Self::Request => Priority::Immediate,
            Self::Head if offset == 0 => Priority::Immediate,
            Self::Body if length > BULK_BODY_BYTES => Priority::Bulk,
            Self::Head | Self::Body => Priority::Urgent,
        }
    }
}

pub(super) async fn call(
    connection: &Connection,
    request: Frame,
    paces: &Paces,
) -> Result<Frame, Error> {
    let (send, mut receive) = connection.open_bi().await.map_err(unreachable)?;
    let written = Sending { send, is_whole: false }
        .write(request, (Part::Request, &paces.sending), &paces.sending)
        .await;
    match written {
        // A server that declines the body has still replied, to say why.
        Ok(()) | Err(WriteError::Stopped(_)) => {}
        Err(error) => return Err(unreachable(error)),
    }
    let [head_bytes, body_bytes] = read_lengths(&mut receive).await?;
    let head = read(&mut receive, head_bytes, Part::Head, &paces.receiving).await?;
    Ok(Frame {
        head,
        body: read(&mut receive, body_bytes, Part::Body, &paces.receiving_repair).await?,
    })
}

/// Sends a reply. A large one is waited for until the caller has it, because it takes memory till then.
pub(super) async fn reply(send: SendStream, frame: Frame, head_pace: &Pace, body_pace: &Pace) {
    let is_large = frame.body.len() > BULK_BODY_BYTES;
    let mut sending = Sending { send, is_whole: false };
    // A caller that has gone needs no reply.
    if sending.write(frame, (Part::Head, head_pace), body_pace).await.is_ok() && is_large {
        sending.is_whole = false;
        sending.is_whole = sending.send.stopped().await == Ok(None);
    }
}

pub(super) fn check_size(head_bytes: usize, body_bytes: usize) -> Result<(), Error> {
    (head_bytes <= MAX_HEAD_BYTES && body_bytes <= MAX_BODY_BYTES)
        .then_some(())
        .ok_or(Error::TooLarge)
}

/// Takes back a frame that is given up half way. Left to wait until it was read, it would keep its part
/// of the connection's window, and a few such would leave none for anything else.
struct Sending {
    send: SendStream,
    is_whole: bool,
}

impl Sending {
    async fn write(
        &mut self,
        frame: Frame,
        (head_part, head_pace): (Part, &Pace),
        body_pace: &Pace,
    ) -> Result<(), WriteError> {
        let lengths =
            [frame.head.len(), frame.body.len()].map(|length| (length as u32).to_le_bytes());
        let mut chunks = [Bytes::copy_from_slice(lengths.as_flattened()), frame.head, frame.body];
        let stopped = self.send.stopped();
        let writing = async {
            if !body_pace.is_limited() {
                return self.send.write_all_chunks(&mut chunks).await;
            }
            let [lengths, head, body] = chunks;
            self.send.write_chunk(lengths).await?;
            for (mut rest, part, pace) in
                [(head, head_part, head_pace), (body, Part::Body, body_pace)]
            {
                let length = rest.len();
                while !rest.is_empty() {
                    let priority = part.priority(length - rest.len(), length);
                    let piece = rest.split_to(rest.len().min(pace.piece_bytes()));
                    pace.take(piece.len(), priority).await;
                    self.send.write_chunk(piece).await?;
                }
            }
            Ok(())
        };
        tokio::select! {
            biased;
            written = writing => written?,
            // A write misses this if the stream's window and the connection's are both full.
            Ok(Some(code)) = stopped => return Err(WriteError::Stopped(code)),
        }
        self.is_whole = true;
        Ok(self.send.finish()?)
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        if !self.is_whole {
            let _ = self.send.reset(GIVEN_UP);
        }
    }
}

/// Of the head and the body that follow.
pub(super) async fn read_lengths(receive: &mut RecvStream) -> Result<[usize; 2], Error> {
    let mut lengths = [[0; 4]; 2];
    receive.read_exact(lengths.as_flattened_mut()).await.map_err(|error| match error {
        ReadExactError::ReadError(ReadError::Reset(TOO_LARGE)) => Error::TooLarge,
        other => unreachable(other),
    })?;
    let [head_bytes, body_bytes] = lengths.map(|length| u32::from_le_bytes(length) as usize);
    check_size(head_bytes, body_bytes).map(|()| [head_bytes, body_bytes])
}

pub(super) async fn read(
    receive: &mut RecvStream,
    length: usize,
    part: Part,
    pace: &Pace,
) -> Result<Bytes, Error> {
    let mut bytes = Vec::with_capacity(length);
    let mut paid = 0;
    while bytes.len() < length {
        let chunk = receive.read_chunk(length - bytes.len(), true).await.map_err(unreachable)?;
        bytes
            .extend_from_slice(&chunk.ok_or_else(|| unreachable("the frame was cut short"))?.bytes);
        // While this waits, flow control holds the sender back.
        if bytes.len() - paid >= pace.piece_bytes() || bytes.len() == length {
            pace.take(bytes.len() - paid, part.priority(paid, length)).await;
            paid = bytes.len();
        }
    }
    Ok(bytes.into())
}
