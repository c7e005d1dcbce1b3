//! A key-value table on Chord. Its keys move as hosts join and leave.
//!
//! The example runs on the simulated network. Use `p2p::Endpoint` instead to run it on a real
//! network.

use std::{
    collections::BTreeMap,
    error::Error,
    sync::{Arc, Weak},
    time::Duration,
};

use chordfs_chord::{
    Caller, Change, Config, Handler, Memory, Message, Rejection, RingId, RingNode, Service,
    sim::Network,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::sleep;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const TABLE: Service = Service(16);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

struct Host {
    node: RingNode,
    rows: Mutex<BTreeMap<String, String>>,
}

/// A request is a key, and a value if it is to be stored. The reply is the stored value.
impl Handler for Host {
    fn handle(
        &self,
        _: Caller,
        request: Message,
    ) -> BoxFuture<'_, std::result::Result<Message, Rejection>> {
        Box::pin(async move {
            let (key, value): (String, Option<String>) = request.head()?;
            let mut rows = self.rows.lock();
            rows.extend(value.map(|value| (key.clone(), value)));
            Ok(Message::new(&rows.get(&key)))
        })
    }
}

impl Host {
    fn start(node: RingNode) -> Arc<Self> {
        let host = Arc::new(Self { node, rows: Mutex::default() });
        let handler: Weak<Self> = Arc::downgrade(&host);
        host.node.ring().transport().serve(TABLE, handler);
        tokio::spawn(host.clone().pass_on_lost_keys());
        host
    }

    /// Stores `value` under `key` if a value is given, and returns the value that is stored there.
    async fn access(&self, key: &str, value: Option<String>) -> Result<Option<String>> {
        let found = self.node.lookup(key).await?;
        let request = Message::new(&(key, value));
        Ok(self
            .node
            .ring()
            .call(found.owner().host(), TABLE, request, CALL_TIMEOUT)
            .await?
            .head()?)
    }

    async fn pass_on_lost_keys(self: Arc<Self>) -> Result<()> {
        let mut changes = self.node.changes();
        while let Some(change) = changes.next().await {
            if let Change::Lost(_) | Change::Gained(_) = change {
                let ranges = self.node.ranges();
                let is_own =
                    |key: &str| ranges.iter().any(|range| range.contains(RingId::of_key(key)));
                let lost: Vec<_> = self.rows.lock().extract_if(.., |key, _| !is_own(key)).collect();
                for (key, value) in lost {
                    self.access(&key, Some(value)).await?;
                }
            }
        }
        Ok(())
    }

    /// Leaves the ring and hands over this host's rows. The lookups for their new owners go through
    /// `other`, because this host has left by then.
    async fn leave(&self, other: &Self) -> Result<()> {
        self.node.leave().await;
        let rows = std::mem::take(&mut *self.rows.lock());
        for (key, value) in rows {
            other.access(&key, Some(value)).await?;
        }
        Ok(())
    }
}

async fn check(hosts: &[Arc<Host>], when: &str) -> Result<()> {
    sleep(Duration::from_secs(10)).await;
    for number in 0..100 {
        let found = hosts[number % hosts.len()].access(&format!("key {number}"), None).await?;
        assert_eq!(found, Some(format!("value {number}")));
    }
    let counts: Vec<_> = hosts.iter().map(|host| host.rows.lock().len()).collect();
    println!("{when}, the hosts have {counts:?} keys");
    assert!(counts.iter().sum::<usize>() == 100 && !counts.contains(&0));
    Ok(())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<()> {
    let (network, mut config) = (Network::new(1), Config::default());
    config.seed = Some(1);
    let mut hosts =
        vec![Host::start(RingNode::found(network.add_member(), config.clone(), Memory::default()))];
    for number in 0..100 {
        hosts[0].access(&format!("key {number}"), Some(format!("value {number}"))).await?;
    }
    for _ in 0..3 {
        let node = RingNode::join(
            network.add_member(),
            config.clone(),
            Memory::default(),
            hosts[0].node.host().addrs(),
        )
        .await?;
        hosts.push(Host::start(node));
        check(&hosts, "after a join").await?;
    }
    hosts.remove(0).leave(&hosts[0]).await?;
    check(&hosts, "after the founder left").await
}

#[test]
fn keys_move_and_none_is_lost() -> Result<()> {
    main()
}
