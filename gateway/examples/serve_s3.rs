//! Serves S3 from a network of one node, for a second.

use datacube_gateway::node::{HomeDir, tokio};
use datacube_gateway::{Gateway, Keys};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = std::env::temp_dir().join(format!("datacube-example-{}", std::process::id()));
    let connection = HomeDir::new(&home).connect().await?;
    let (keys, listener) = (Keys::generate(), tokio::net::TcpListener::bind("127.0.0.1:0").await?);
    println!("serving http://{} to {}", listener.local_addr()?, keys.access_key());

    let stop = tokio::time::sleep(std::time::Duration::from_secs(1));
    Gateway::new(connection.clone(), keys).serve(listener, stop).await;
    connection.close().await?;
    Ok(std::fs::remove_dir_all(home)?)
}
