//! A host's addresses as a signed record in BitTorrent's Mainline DHT (BEP 44).
//!
//! Each host signs its own record with its node key. So no other member can write or displace it, and an address from a
//! stale record is harmless, because only that key is accepted there.

use std::{io, time::Duration};

use chordfs_blockstore::BlockHash;
use chordfs_chord::{Addr, Identity, PeerId, RingTag, encode};
use futures::{FutureExt, Stream, StreamExt, stream};
use mainline::{Dht, MutableItem, SigningKey, async_dht::AsyncDht};
use tokio::{sync::oneshot, time::sleep};

use crate::clock::unix_time;

/// Names the DHT nodes to start from, in place of the public ones, with commas between them.
const BOOTSTRAP_VARIABLE: &str = "CHORDFS_DHT_BOOTSTRAP";
/// A record has room for 1,000 bytes, and an address may have a long name.
const MAX_ADDRS: usize = 3;
const MAX_HOSTS_ASKED_FOR: usize = 8;
const MAX_FOUND: usize = 32;

fn salt(ring: RingTag) -> Vec<u8> {
    BlockHash::of(&encode(&("chordfs rendezvous v1", ring))).as_bytes()[..16].into()
}

/// A client of the DHT that serves nobody, and lasts for one operation.
async fn connect() -> io::Result<AsyncDht> {
    let (sender, built) = oneshot::channel();
    // Resolving the bootstrap nodes' names blocks. A thread of its own does not keep the program from ending meanwhile.
    std::thread::Builder::new().spawn(|| {
        let mut builder = Dht::builder();
        if let Ok(nodes) = std::env::var(BOOTSTRAP_VARIABLE) {
            builder.bootstrap(&Vec::from_iter(nodes.split(',').map(str::trim)));
        }
        drop(sender.send(builder.port(0).build()));
    })?;
    Ok(built.await.map_err(io::Error::other)??.as_async())
}

/// Stores the first few of `addrs` as the record of `host`. DHT nodes keep it for about two hours.
pub async fn publish(host: &Identity, ring: RingTag, addrs: &[Addr]) -> io::Result<()> {
    let (dht, salt) = (connect().await?, salt(ring));
    // The clock may have been set back since the last record, which would then stay the newer one.
    let last = dht.get_mutable_most_recent(host.peer_id().public_key(), Some(&salt)).await;
    let now = i64::try_from(unix_time().as_secs()).unwrap_or(0);
    let sequence = last.map_or(now, |last| now.max(last.seq().saturating_add(1)));
    let value = encode(&&addrs[..addrs.len().min(MAX_ADDRS)]);
    let record =
        MutableItem::new(SigningKey::from_bytes(&host.secret()), &value, sequence, Some(&salt));
    dht.put_mutable(record, None).await.map(drop).map_err(io::Error::other)
}

/// The addresses in every record of `hosts`, new or stale, as they arrive within `patience`. Each accepts only its host.
pub fn look_up(
    mut hosts: Vec<PeerId>,
    ring: RingTag,
    patience: Duration,
) -> impl Stream<Item = Addr> {
    hosts.truncate(MAX_HOSTS_ASKED_FOR);
    let records = async move {
        let dht = if hosts.is_empty() {
            None
        } else {
            connect().await.inspect_err(|error| tracing::debug!(%error, "cannot use the DHT")).ok()
        };
        let of_host = |host: PeerId| {
            let dht = dht.clone()?;
            let records = dht.get_mutable(host.public_key(), Some(&salt(ring)), None);
            Some(records.map(move |record| {
                let _running = &dht;
                (host, record)
            }))
        };
        stream::select_all(hosts.into_iter().filter_map(of_host))
    };
    let mut seen = Vec::new();
    let addrs_in = move |(host, record): (PeerId, MutableItem)| {
        let mut addrs: Vec<Addr> = postcard::from_bytes(record.value()).unwrap_or_default();
        addrs.truncate(MAX_ADDRS);
        addrs.retain(|addr| !addr.is_loopback() && !seen.contains(&(host, addr.clone())));
        seen.extend(addrs.iter().map(|addr| (host, addr.clone())));
        stream::iter(Vec::from_iter(addrs.iter().map(|addr| addr.of_peer(host))))
    };
    records.flatten_stream().flat_map(addrs_in).take(MAX_FOUND).take_until(sleep(patience))
}
