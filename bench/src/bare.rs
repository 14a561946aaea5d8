//! A transfer between two processes by quinn alone, with the nodes' settings. It is sent from memory,
//! and dropped unread.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use datacube_overlay::{Identity, quic};
use futures_util::{StreamExt, TryStreamExt, stream};
use quinn::Endpoint;

use crate::process::Running;

const STREAM_BYTES: usize = 4 << 20;
const STREAMS_AT_ONCE: usize = 6;

fn endpoint(serves: bool) -> Result<Endpoint> {
    let identity = Identity::from_secret([serves.into(); 32]);
    Ok(quic::bare_endpoint(&identity, ([127, 0, 0, 1], 0).into(), serves)?)
}

pub(crate) async fn serve() -> Result<()> {
    let (endpoint, bytes) = (endpoint(true)?, crate::load::noise(0, STREAM_BYTES));
    println!("{}", endpoint.local_addr()?);
    loop {
        let connection = endpoint.accept().await.context("the endpoint has closed")?.await?;
        quic::widen_bare(&connection);
        while let Ok((mut send, _)) = connection.accept_bi().await {
            let bytes = bytes.clone();
            tokio::spawn(async move { send.write_chunk(bytes).await });
        }
    }
}

pub(crate) struct Server {
    address: SocketAddr,
    _process: Running,
}

impl Server {
    pub(crate) fn start() -> Result<Self> {
        let (_process, line) =
            Running::announced(Command::new(std::env::current_exe()?).arg("bare-server"))?;
        Ok(Self { address: line.parse()?, _process })
    }

    pub(crate) async fn fetch(&self, bytes: usize) -> Result<()> {
        let connection = endpoint(false)?.connect(self.address, "datacube")?.await?;
        let fetch = async |_| {
            let (connection, mut received) = (connection.clone(), 0);
            let task = tokio::spawn(async move {
                let (_, mut receive) = connection.open_bi().await?;
                while let Some(chunk) = receive.read_chunk(usize::MAX, true).await? {
                    received += chunk.bytes.len();
                }
                ensure!(received == STREAM_BYTES, "a stream was cut short");
                Ok(())
            });
            task.await?
        };
        stream::iter(0..bytes / STREAM_BYTES)
            .map(Ok)
            .try_for_each_concurrent(STREAMS_AT_ONCE, fetch)
            .await?;
        connection.close(0u32.into(), b"");
        Ok(())
    }
}
