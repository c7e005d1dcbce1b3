//! A Mainline DHT of its own, for tests in a network namespace. It prints the addresses of its nodes, and runs until it
//! is killed.

use anyhow::{Context, Result};

fn main() -> Result<()> {
    let ip = std::env::args().nth(1).context("give the IPv4 address to listen at")?.parse()?;
    let network = mainline::Testnet::builder(8).bind_address(ip).build()?;
    println!("{}", network.bootstrap.join(","));
    loop {
        std::thread::park();
    }
}
