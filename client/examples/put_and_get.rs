//! Stores an object in a running network, and reads part of it back.

use datacube_client::{ClientHome, ObjectName, PutOptions, tokio};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let home = match std::env::var_os("DATACUBE_HOME") {
        Some(path) => ClientHome::new(path),
        None => ClientHome::platform_default()?,
    };
    let client = home.connect().await?;

    let name: ObjectName = "notes/greeting".parse()?;
    client.put(&name, &b"hello, world"[..], &PutOptions::default()).await?;

    let object = client.open(&name).await?;
    let mut bytes = Vec::new();
    client.read(&object, 7.., &mut bytes).await?;
    assert_eq!(bytes, b"world");
    println!("{name} has {} bytes", object.size());

    // The next run then starts from the nodes that are in the network today.
    home.save_network(&client.network())?;
    client.disconnect().await;
    Ok(())
}
