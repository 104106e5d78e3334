//! A loop that only calls `BaseConsumer::poll`, with the system's allocator. Prints how many records it read.

use tidemark_bench::Reader;

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, brokers, topic] = arguments.as_slice() else {
        anyhow::bail!("usage: tidemark-bench-poll BROKERS TOPIC");
    };
    let mut records = 0u64;
    Reader::open(brokers, topic, &[])?.each(|_| {
        records += 1;
        Ok(())
    })?;
    println!("{records}");
    Ok(())
}
