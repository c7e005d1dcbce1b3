//! A combinatorial search on Chord: counting the ways to place eight queens.
//!
//! Each placement of the first two queens is a key, and the key's owner searches the rest of the
//! board. One worker dies partway through. Lookups then find its successors, so the count is still
//! correct.

use std::{error::Error, sync::Arc, time::Duration};

use chordfs_chord::{
    Caller, Config, Handler, Memory, Message, Rejection, Ring, RingNode, Service, Transport,
    sim::Network,
};
use futures::future::{BoxFuture, join_all};
use tokio::time::sleep;

const SEARCH: Service = Service(16);
const SIZE: u8 = 8;

/// Counts the solutions that start with `columns`, which holds the queen's column for each row
/// filled so far.
fn solutions(columns: &[u8]) -> u32 {
    let attacks = |a: usize, b: usize| [0, b - a].contains(&columns[a].abs_diff(columns[b]).into());
    if (0..columns.len()).any(|b| (0..b).any(|a| attacks(a, b))) {
        return 0;
    }
    if columns.len() >= SIZE.into() {
        return 1;
    }
    (0..SIZE).map(|next| solutions(&[columns, &[next]].concat())).sum()
}

struct Worker;

impl Handler for Worker {
    fn handle(&self, _: Caller, request: Message) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            // Pretend that the search takes a long time.
            sleep(Duration::from_secs(2)).await;
            Ok(Message::new(&solutions(&request.head::<[u8; 2]>()?)))
        })
    }
}

/// Asks the owner of `opening` to search it. Returns the number of solutions, and how many attempts
/// failed first.
async fn delegate(ring: &Ring, opening: [u8; 2]) -> (u32, u32) {
    let mut failures = 0;
    loop {
        if let Ok(found) = ring.lookup(opening).await
            && let Ok(reply) = ring
                .call(found.owner().host(), SEARCH, Message::new(&opening), Duration::from_secs(5))
                .await
            && let Ok(count) = reply.head()
        {
            return (count, failures);
        }
        failures += 1;
    }
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), Box<dyn Error>> {
    let (network, worker, mut config) = (Network::new(1), Arc::new(Worker), Config::default());
    config.seed = Some(1);
    let mut nodes: Vec<RingNode> = Vec::new();
    for _ in 0..5 {
        let machine = network.add_member();
        machine.serve(SEARCH, Arc::<Worker>::downgrade(&worker));
        nodes.push(match nodes.first() {
            Some(first) => {
                RingNode::join(machine, config.clone(), Memory::default(), first.host().addrs())
                    .await?
            }
            None => RingNode::found(machine, config.clone(), Memory::default()),
        });
    }
    let ring = Ring::connect(network.add_member(), nodes[0].host().addrs()).await?;
    let openings = (0..SIZE).flat_map(|first| (0..SIZE).map(move |second| [first, second]));
    let (outcomes, ()) =
        tokio::join!(join_all(openings.map(|opening| delegate(&ring, opening))), async {
            sleep(Duration::from_secs(1)).await;
            network.crash(nodes[2].host().id());
        });
    let (counts, failures): (Vec<_>, Vec<_>) = outcomes.into_iter().unzip();
    let (count, failures) = (counts.iter().sum::<u32>(), failures.iter().sum::<u32>());
    println!("{count} solutions; {failures} openings were searched again after a worker died");
    assert!(count == 92 && failures > 0);
    Ok(())
}

#[test]
fn the_search_finishes_although_a_worker_dies() -> Result<(), Box<dyn Error>> {
    main()
}
