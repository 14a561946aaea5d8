//! Stores an object and reads part of it back, on a network of one node inside this process.

use datacube_node::{HomeDir, ObjectName, PutOptions, tokio};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::temp_dir().join(format!("datacube-example-{}", std::process::id()));
    let client = HomeDir::new(&path).connect().await?;

    let name: ObjectName = "notes/greeting".parse()?;
    client.put(&name, &b"hello, world"[..], &PutOptions::default()).await?;

    let (object, mut bytes) = (client.open(&name).await?, Vec::new());
    client.read(&object, 7.., &mut bytes).await?;
    assert_eq!(bytes, b"world");
    println!("{name} has {} bytes", object.size());

    client.close().await?;
    Ok(std::fs::remove_dir_all(path)?)
}
