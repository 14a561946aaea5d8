//! Encodes some bytes, loses a quarter of the shards, and decodes from the fewest that will do.

use datacube_codec::online::{Code, Decoder, Encoder, Graph, Strategy};

fn main() -> Result<(), datacube_codec::Error> {
    let data = b"any node derives the same check blocks from the key".repeat(1000);
    // Any 32 bytes will do as the key. A store would use the hash of the data.
    let graph = Graph::new(&Code::standard(), [7; 32]);
    let encoder = Encoder::new(&graph, &data);
    let shards: Vec<Vec<u8>> = (0..32).map(|index| encoder.shard(index)).collect();

    let surviving: Vec<u32> = (0..32).filter(|index| index % 4 != 0).collect();
    let chosen = Strategy::Minimal.collect(&graph, &surviving, 0)?;

    let mut decoder = Decoder::new(&graph, data.len());
    for &index in &chosen {
        decoder.add_shard(index, &shards[index as usize])?;
    }
    assert_eq!(decoder.finish()?, data);
    println!("decoded from {} of {} surviving shards", chosen.len(), surviving.len());
    Ok(())
}
