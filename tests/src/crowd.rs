//! A crowd of strangers who fetch one file from three hosts, everyone with the same thin uplink.
//!
//! The readers run the shipped download, and write real files. Some of them may misbehave.

use std::{fs, num::NonZeroU64, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use chordfs_blockstore::{Settings, Sharing};
use chordfs_chord::{
    CallError, Caller, Config, Host, Message, Rejection, Service, Transport,
    sim::{Conditions, Network},
};
use chordfs_fs_layer::{Files, Root, SaveOptions};
use futures::{FutureExt, future::try_join_all};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    intercept::{Intercepted, Interceptor, Next, Reply},
    storage::{Storage, publish},
};

const HOSTS: usize = 3;
/// 10 Mbit/s.
pub const UPLINK: u64 = 1_250_000;

/// How one reader behaves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conduct {
    /// It does what the protocol asks.
    Honest,
    /// It neither serves nor announces itself.
    Private,
    /// It sends wrong bytes.
    Lies,
    /// It offers blocks, and never sends one.
    Stalls,
    /// It takes blocks, and never confirms one.
    KeepsTickets,
    /// Other readers cannot connect with it, as behind a router that cannot be punched.
    Unreachable,
    /// It loses power after this long.
    Vanishes(Duration),
}

/// The file, and who comes for it.
pub struct Crowd {
    /// The size of the file.
    pub bytes: usize,
    /// The readers, in the order in which they come.
    pub readers: Vec<Conduct>,
    /// The time between two arrivals.
    pub spacing: Duration,
}

/// What a crowd came to.
#[derive(Debug, Serialize)]
pub struct Outcome {
    /// How long the honest readers took on average, including their stay for others.
    pub mean_seconds: f64,
    /// How long the slowest of them took.
    pub slowest_seconds: f64,
    /// What the hosts sent for each reader, as a share of the file.
    pub hosts_share: f64,
    /// The requests that the hosts answered as trackers, for each reader.
    pub tracker_requests: f64,
}

impl Interceptor for Conduct {
    fn outgoing<'a>(
        &'a self,
        _: &'a Host,
        service: Service,
        request: Message,
        next: Next<'a, CallError>,
    ) -> Reply<'a, CallError> {
        /// A request between readers is the root, and then the number of its kind.
        const RECEIVED: u8 = 2;
        let kind = request.head::<([u8; 32], u8)>().map(|(_, kind)| kind);
        if *self == Self::KeepsTickets
            && service == Service::SWARM
            && kind.is_ok_and(|kind| kind == RECEIVED)
        {
            return Box::pin(async { Ok(Message::new(&())) });
        }
        next(request)
    }

    fn incoming<'a>(
        &'a self,
        _: Caller,
        _: Service,
        request: Message,
        next: Next<'a, Rejection>,
    ) -> Reply<'a, Rejection> {
        Box::pin(async move {
            let mut reply = next(request).await?;
            match (self, reply.payloads.first_mut()) {
                (Self::Lies, Some(block)) => *block = vec![7; block.len()].into(),
                (Self::Stalls, Some(_)) => std::future::pending().await,
                (Self::Unreachable, _) => std::future::pending().await,
                _ => {}
            }
            Ok(reply)
        })
    }
}

impl Crowd {
    /// The least time in which all uplinks together could serve the readers, if they come at once.
    pub fn least_seconds(&self) -> f64 {
        let readers = self.readers.len();
        (readers * self.bytes) as f64 / ((readers + HOSTS) as u64 * UPLINK) as f64
    }

    /// Runs the crowd, and fails if a reader that stays gets anything but the file.
    pub async fn run(&self, seed: u64) -> Result<Outcome> {
        let ring = Storage::of(HOSTS, seed, Config::default(), Settings::default()).await?;
        let bytes = ring.random_bytes(self.bytes);
        let root = Root::plain(publish(&ring.files(), &bytes).await?.root.id);
        let network = &ring.cluster.network;
        network.set_conditions(Conditions::WIDE_AREA);
        ring.servers.keys().for_each(|host| network.set_uplink(*host, NonZeroU64::new(UPLINK)));
        let come = |(nth, conduct): (u32, &Conduct)| {
            let (ring, bytes, conduct) = (&ring, &bytes, *conduct);
            async move {
                sleep(self.spacing * nth).await;
                let fetch = fetch(ring, root, bytes, conduct);
                let time = fetch.await.with_context(|| format!("reader {nth}, {conduct:?}"))?;
                anyhow::Ok((conduct == Conduct::Honest).then_some(time.as_secs_f64()))
            }
        };
        let times = try_join_all((0..).zip(&self.readers).map(come)).await?;
        let times: Vec<_> = times.into_iter().flatten().collect();
        let served: u64 = ring.servers.values().map(|host| host.activity().served_bytes).sum();
        let readers = self.readers.len() as f64;
        Ok(Outcome {
            mean_seconds: times.iter().sum::<f64>() / times.len() as f64,
            slowest_seconds: times.iter().copied().fold(0.0, f64::max),
            hosts_share: served as f64 / self.bytes as f64 / readers,
            tracker_requests: network.traffic(Service::TRACKER).messages as f64 / 2.0 / readers,
        })
    }
}

async fn fetch(ring: &Storage, root: Root, bytes: &Bytes, conduct: Conduct) -> Result<Duration> {
    let (network, started) = (&ring.cluster.network, Instant::now());
    let machine = Intercepted::new(network.add_stranger(), conduct);
    let peer = machine.local().id();
    network.set_uplink(peer, NonZeroU64::new(UPLINK));
    let (folder, mut options) = (tempfile::tempdir()?, SaveOptions::default());
    options.sharing = (conduct != Conduct::Private).then(|| sharing_on(machine.clone()));
    let (tree, copy) =
        (Files::new(ring.connect(machine).await?).tree(root), folder.path().join("copy"));
    let save = async { tree.save(&tree.top().await?, &copy, &options).await };
    let stay =
        if let Conduct::Vanishes(after) = conduct { after } else { Duration::from_secs(3600) };
    match timeout(stay, save).await {
        Err(_) if matches!(conduct, Conduct::Vanishes(_)) => Network::crash(network, peer),
        saved => {
            saved??;
            ensure!(fs::read(copy)? == *bytes, "the copy is different");
            network.kill(peer);
        }
    }
    Ok(started.elapsed())
}

/// Sharing on the transport that the download has anyway.
pub fn sharing_on(machine: Arc<dyn Transport>) -> Sharing {
    Sharing(Arc::new(move || std::future::ready(Ok(machine.clone())).boxed()))
}
