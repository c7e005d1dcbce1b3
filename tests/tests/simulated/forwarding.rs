//! A publisher on a thin link, whose holders pass its blocks on.

use std::{num::NonZeroU64, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{SERVICE, Settings};
use chordfs_chord::{CallError, Config, Host, Message, PeerId, Rejection, Service, Transport};
use chordfs_fs_layer::{Files, Scope};
use chordfs_test_runtime::simulated_test;
use chordfs_tests::{
    intercept::{Intercepted, Interceptor, Next, Reply},
    storage::{STORE_OVERHEAD, Storage, fetch, publish},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

const LEN: usize = 16 << 20;
const THIN: u64 = 1 << 20;
/// The first bytes that identify a forward request and an offer.
const FORWARD: u8 = 7;
const OFFER: u8 = 3;

/// What one host does with the publisher's requests.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    /// The host falsely claims to have forwarded the blocks.
    Lies,
    Stalls,
    Format1,
}

/// The publisher's transport, which counts what it uploads and acts out a fault of one host.
struct Uploader {
    faulty: (PeerId, Fault),
    sent_bytes: Mutex<usize>,
}

impl Interceptor for Uploader {
    fn outgoing<'a>(
        &'a self,
        to: &'a Host,
        service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        *self.sent_bytes.lock() +=
            request.payloads.iter().map(|payload| payload.len()).sum::<usize>();
        let fault = if (to.id(), service) == (self.faulty.0, SERVICE) {
            self.faulty.1
        } else {
            Fault::None
        };
        Box::pin(async move {
            match (fault, request.head::<u8>()?) {
                (Fault::Lies, FORWARD) => Ok(Message::new(&())),
                (Fault::Stalls, FORWARD) => std::future::pending().await,
                (Fault::Format1, FORWARD) => {
                    panic!("format 1 would answer {:?}", Rejection::Malformed)
                }
                (Fault::Format1, OFFER) => {
                    let reply = next(request).await?;
                    // Reply that the host is not intermittent and cannot forward, and report no
                    // leases.
                    Ok(Message::new(&(reply.head::<Vec<u8>>()?, false, false, [0u8; 0].as_slice())))
                }
                _ => next(request).await,
            }
        })
    }
}

async fn ring() -> Result<Storage> {
    Storage::of(5, 1, Config::default(), Settings::default()).await
}

/// Publishes a file over an uplink of `rate`, and requires three copies. Returns the bytes sent and
/// the time taken, each as a multiple of what sending the file once would need.
async fn upload(ring: &Storage, rate: u64, fault: Fault) -> Result<(f64, f64)> {
    let inner = ring.cluster.network.add_member();
    ring.cluster.network.set_uplink(inner.local().id(), NonZeroU64::new(rate));
    let faulty = (ring.cluster.nodes()[0].host().id(), fault);
    let uploader = Intercepted::new(inner, Uploader { faulty, sent_bytes: Mutex::default() });
    let (files, bytes) =
        (Files::new(ring.connect(uploader.clone()).await?), ring.random_bytes(LEN));
    let start = Instant::now();
    let published = publish(&files, &bytes).await?;
    let time = start.elapsed().as_secs_f64() * rate as f64 / LEN as f64;
    let sent = *uploader.interceptor.sent_bytes.lock() as f64 / LEN as f64;
    let others = Files::new(ring.client(true).await?);
    assert_eq!(
        (published.copies, others.check(Scope::Whole(published.root)).await?.min_copies),
        (3, 3)
    );
    assert!(published.new_bytes >= LEN as u64 && fetch(&others, published.root).await? == bytes);
    Ok((sent, time))
}

#[simulated_test]
async fn each_block_crosses_a_thin_uplink_once_even_past_a_full_host() -> Result<()> {
    let mut ring = ring().await?;
    ring.join(STORE_OVERHEAD + (2 << 20)).await?;
    upload(&ring, THIN, Fault::None).await?;
    let (sent, time) = upload(&ring, THIN, Fault::None).await?;
    assert!(sent < 1.05 && time < 1.1, "{sent} {time}");
    Ok(())
}

#[simulated_test]
async fn a_holder_that_lies_stalls_or_is_old_costs_only_its_own_part() -> Result<()> {
    for fault in [Fault::Lies, Fault::Stalls, Fault::Format1] {
        let (sent, time) = upload(&ring().await?, THIN, fault).await?;
        assert!((1.1..2.0).contains(&sent) && time < sent + 0.2, "{fault:?}: {sent} {time}");
    }
    Ok(())
}

#[simulated_test]
async fn a_holder_that_dies_at_any_moment_costs_no_copy() -> Result<()> {
    for seconds in [1, 5, 12] {
        let ring = ring().await?;
        let (cluster, victim) = (ring.cluster.clone(), ring.cluster.shuffled_peers()[0]);
        let network = &ring.cluster.network;
        let machine = network.add_member();
        network.set_uplink(machine.local().id(), NonZeroU64::new(THIN));
        let (files, bytes) = (Files::new(ring.connect(machine).await?), ring.random_bytes(LEN));
        tokio::spawn(async move {
            sleep(Duration::from_secs(seconds)).await;
            cluster.crash(victim);
        });
        let published = publish(&files, &bytes).await?;
        assert_eq!(published.copies, 3);
        // Copies that the crashed host had synced and confirmed count as stored, just as if it had
        // died after the publish.
        assert!(files.check(Scope::Whole(published.root)).await?.min_copies >= 2);
    }
    Ok(())
}

#[simulated_test]
async fn a_publisher_that_is_faster_than_its_hosts_does_not_wait_for_them() -> Result<()> {
    let ring = ring().await?;
    for peer in ring.cluster.shuffled_peers() {
        ring.cluster.network.set_uplink(peer, NonZeroU64::new(THIN / 8));
    }
    for rate in [4 * THIN, 16 * THIN, 128 * THIN] {
        let (_, time) = upload(&ring, rate, Fault::None).await?;
        assert!(time < 3.2, "{rate}: {time}");
    }
    Ok(())
}

#[simulated_test]
async fn hosts_that_are_no_faster_than_the_publisher_are_waited_for() -> Result<()> {
    for rate in [THIN, 5 * THIN / 2] {
        let ring = ring().await?;
        for peer in ring.cluster.shuffled_peers() {
            ring.cluster.network.set_uplink(peer, NonZeroU64::new(rate));
        }
        let (sent, time) = upload(&ring, rate, Fault::None).await?;
        // The five hosts need 0.4 of the time to make the other two copies.
        assert!(sent < 1.05 && time < 1.6, "{rate}: {sent} {time}");
    }
    Ok(())
}
