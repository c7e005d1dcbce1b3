//! Finding the other readers of a root, through the hosts that track it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chordfs_chord::{CallError, Handler, Host, Message, PeerId, Service, Transport};
use futures::future::{join_all, select_all};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use tracing::Instrument;

use super::{
    Shared, Sharing,
    wire::{
        Announcement, HOLD_FOR, Introduction, MAX_INTRODUCTIONS, MAX_KNOWN, MAX_LAN_ADDRS, Tag,
        TrackerRequest, Tracking,
    },
};

/// How many trackers a reader uses at once. All readers pick the same, as far as those answer.
const TRACKERS: usize = 3;
/// How many of the hosts after the root may serve as trackers.
const CANDIDATES: usize = 3 * TRACKERS;
/// A reader asks for introductions while it has fewer neighbours than this.
const ENOUGH_NEIGHBOURS: usize = 8;
/// The most readers that are neighbours or are being dialled.
const MAX_CONTACTS: usize = 32;
/// A reader that has failed to meet this many others lately is behind a router that cannot be
/// punched. It asks for no more introductions for a while.
const HOPELESS_AFTER: usize = 24;
const RETRY_READER_AFTER: Duration = Duration::from_secs(60);
const RETRY_TRACKERS_AFTER: Duration = Duration::from_secs(20);
/// The least time between two requests to a tracker, if the first has brought nobody new.
const QUIET_FOR: Duration = Duration::from_secs(2);
/// The same if it has brought somebody.
const BUSY_PAUSE: Duration = Duration::from_millis(40);
const IDLE_TIMEOUT: Duration = HOLD_FOR.saturating_mul(2);

/// A reader's part in a swarm, from the moment that it has opened its port.
struct Joined {
    swarm: Arc<Shared>,
    transport: Arc<dyn Transport>,
    contacts: Arc<Mutex<Contacts>>,
    tasks: Mutex<JoinSet<()>>,
}

/// The readers that have been introduced, each with the time at which the contact ended, if it has.
#[derive(Default)]
struct Contacts(BTreeMap<PeerId, Option<Instant>>);

impl Contacts {
    /// How many contacts are live, and how many have ended lately.
    fn count(&mut self) -> (usize, usize) {
        self.0.retain(|_, ended| ended.is_none_or(|at| at.elapsed() < RETRY_READER_AFTER));
        let live = self.0.values().filter(|ended| ended.is_none()).count();
        (live, self.0.len() - live)
    }

    /// Whether `peer` is new, and there is room for it.
    fn begin(&mut self, peer: PeerId) -> bool {
        let (live, ended) = self.count();
        let is_taken = !self.0.contains_key(&peer) && live < MAX_CONTACTS;
        if is_taken && live + ended >= MAX_KNOWN {
            let oldest = self.0.iter().filter_map(|(peer, ended)| Some(((*ended)?, *peer))).min();
            oldest.and_then(|(_, peer)| self.0.remove(&peer));
        }
        is_taken && self.0.insert(peer, None).is_none()
    }
}

impl Shared {
    /// Waits for company unless the reader only seeds, and then takes part until it is dropped.
    pub(super) async fn take_part(self: Arc<Self>, Sharing(open_port): Sharing) {
        if self.is_fetching() {
            select_all((0..TRACKERS).map(|lane| Box::pin(self.watch(lane)))).await;
        }
        // Neither of these two can fail, because nothing else sets them.
        let _ = self.has_company.set(());
        let transport = match open_port().await {
            Ok(transport) => transport,
            Err(error) => return tracing::warn!("cannot share with other readers: {error}"),
        };
        let giver: Arc<dyn Handler> = self.giver.clone();
        transport.serve(Service::SWARM, Arc::downgrade(&giver));
        let _ = self.has_formed.set(());
        let (contacts, tasks) = Default::default();
        let joined = Joined { swarm: self, transport, contacts, tasks };
        join_all((0..TRACKERS).map(|lane| joined.keep_announcing(lane))).await;
    }

    /// The hosts to try, in order, as one of the trackers. A host behind NAT cannot be one.
    async fn trackers(&self, lane: usize) -> Vec<Host> {
        let found = self
            .client
            .holders(vec![self.root.position()], |position| self.client.ring().locate(position))
            .await;
        let hosts = found.iter().flatten().flat_map(|(_, hosts)| hosts.iter());
        let direct = hosts.filter(|host| !host.is_relayed()).take(CANDIDATES);
        direct.skip(lane).step_by(TRACKERS).cloned().collect()
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        transport: &dyn Transport,
        tracker: &Host,
        kind: Tracking,
    ) -> Result<T, CallError> {
        let request = TrackerRequest { root: self.root, download: self.download, kind };
        let reply = transport.call(tracker, Service::TRACKER, Message::new(&request), IDLE_TIMEOUT);
        let answer = reply.await.and_then(|reply| Ok(reply.head()?));
        answer
            .inspect_err(|error| tracing::debug!(peer = %tracker.id(), %error, "no tracker there"))
    }

    /// Returns once a tracker knows another reader. It uses the connections that the download has anyway.
    async fn watch(&self, lane: usize) {
        let transport = &**self.client.ring().transport();
        loop {
            for tracker in self.trackers(lane).await {
                let mut next_at = Instant::now() + QUIET_FOR;
                while let Ok(has_company) = self.ask(transport, &tracker, Tracking::Watch).await {
                    if has_company {
                        return;
                    }
                    sleep_until(next_at).await;
                    next_at = Instant::now() + QUIET_FOR;
                }
            }
            sleep(RETRY_TRACKERS_AFTER).await;
        }
    }
}

impl Joined {
    async fn keep_announcing(&self, lane: usize) {
        loop {
            for tracker in self.swarm.trackers(lane).await {
                while self.announce(&tracker).await.is_ok() {}
            }
            sleep(RETRY_TRACKERS_AFTER).await;
        }
    }

    /// Makes one announcement if the reader has room for more company, and meets those whom it brings.
    async fn announce(&self, tracker: &Host) -> Result<(), CallError> {
        let (asked_at, (live, ended)) = (Instant::now(), self.contacts.lock().count());
        let wanted = match self.swarm.is_fetching() && (live > 0 || ended < HOPELESS_AFTER) {
            true => ENOUGH_NEIGHBOURS.saturating_sub(live).div_ceil(TRACKERS) as u8,
            false => 0,
        };
        let mut has_met = false;
        if self.swarm.giver.has_room() || wanted > 0 {
            let mut lan = self.transport.open_port_towards(tracker).await?;
            lan.truncate(MAX_LAN_ADDRS);
            let known = self.contacts.lock().0.keys().copied().map(Tag::of_peer).collect();
            let kind = Tracking::Announce(Announcement { lan, wanted, known });
            let told: Vec<_> = self.swarm.ask(&*self.transport, tracker, kind).await?;

            has_met = !told.is_empty();
            told.into_iter().take(MAX_INTRODUCTIONS).for_each(|other| self.meet(other));
        }
        sleep_until(if has_met { asked_at + BUSY_PAUSE } else { asked_at + QUIET_FOR }).await;
        Ok(())
    }

    fn meet(&self, Introduction { peer, mut addrs }: Introduction) {
        if !self.contacts.lock().begin(peer) {
            return;
        }
        addrs.truncate(MAX_LAN_ADDRS + 1);
        let (swarm, transport, contacts) =
            (self.swarm.clone(), self.transport.clone(), self.contacts.clone());
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(
            async move {
                let contact = async {
                    transport.meet(peer, &addrs).await?;
                    tracing::debug!(%peer, "met another reader");
                    if swarm.is_fetching() {
                        swarm.take_from(&*transport, peer).await
                    } else {
                        Ok(())
                    }
                };
                if let Err(error) = contact.await {
                    tracing::debug!(%peer, %error, "gave up on another reader");
                }
                contacts.lock().0.insert(peer, Some(Instant::now()));
            }
            .in_current_span(),
        );
    }
}
