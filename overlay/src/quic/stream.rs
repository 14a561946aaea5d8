//! One request and its reply on one stream. A frame is the lengths of its head and body, as 32-bit
//! little-endian numbers, and then both.

use async_trait::async_trait;
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream, WriteError};

use super::unreachable;
use crate::PublicKey;
use crate::transport::{Error, Exchange, Frame, MAX_BODY_BYTES, MAX_HEAD_BYTES};

pub(super) async fn call(connection: &Connection, request: Frame) -> Result<Frame, Error> {
    let (mut send, mut receive) = connection.open_bi().await.map_err(unreachable)?;
    match write(&mut send, request).await {
        // A server that declines the body has still replied, to say why.
        Ok(()) | Err(WriteError::Stopped(_)) => {}
        Err(error) => return Err(unreachable(error)),
    }
    let (head, body_bytes) = read_head(&mut receive).await?;
    Ok(Frame { head, body: read(&mut receive, body_bytes).await? })
}

pub(super) fn check_size(head_bytes: usize, body_bytes: usize) -> Result<(), Error> {
    (head_bytes <= MAX_HEAD_BYTES && body_bytes <= MAX_BODY_BYTES)
        .then_some(())
        .ok_or(Error::TooLarge)
}

pub(super) struct Incoming {
    peer: PublicKey,
    head: Bytes,
    body_bytes: usize,
    send: SendStream,
    receive: RecvStream,
}

impl Incoming {
    pub(super) async fn read(
        peer: PublicKey,
        send: SendStream,
        mut receive: RecvStream,
    ) -> Result<Self, Error> {
        let (head, body_bytes) = read_head(&mut receive).await?;
        Ok(Self { peer, head, body_bytes, send, receive })
    }
}

#[async_trait]
impl Exchange for Incoming {
    fn peer(&self) -> PublicKey {
        self.peer
    }

    fn head(&self) -> &Bytes {
        &self.head
    }

    fn body_bytes(&self) -> usize {
        self.body_bytes
    }

    async fn body(&mut self) -> Result<Bytes, Error> {
        read(&mut self.receive, self.body_bytes).await
    }

    async fn reply(self: Box<Self>, reply: Frame) {
        let Self { mut send, receive, .. } = *self;
        drop(receive);
        // A caller that has gone needs no reply.
        let _ = write(&mut send, reply).await;
    }
}

async fn write(send: &mut SendStream, frame: Frame) -> Result<(), WriteError> {
    let lengths = [frame.head.len(), frame.body.len()].map(|length| (length as u32).to_le_bytes());
    let lengths = Bytes::copy_from_slice(lengths.as_flattened());
    send.write_all_chunks(&mut [lengths, frame.head, frame.body]).await?;
    Ok(send.finish()?)
}

async fn read_head(receive: &mut RecvStream) -> Result<(Bytes, usize), Error> {
    let mut lengths = [[0; 4]; 2];
    receive.read_exact(lengths.as_flattened_mut()).await.map_err(unreachable)?;
    let [head_bytes, body_bytes] = lengths.map(|length| u32::from_le_bytes(length) as usize);
    check_size(head_bytes, body_bytes)?;
    Ok((read(receive, head_bytes).await?, body_bytes))
}

async fn read(receive: &mut RecvStream, length: usize) -> Result<Bytes, Error> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let chunk = receive.read_chunk(length - bytes.len(), true).await.map_err(unreachable)?;
        bytes
            .extend_from_slice(&chunk.ok_or_else(|| unreachable("the frame was cut short"))?.bytes);
    }
    Ok(bytes.into())
}
