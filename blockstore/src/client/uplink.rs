//! Measures the client's uplink, to decide whether holders can forward blocks faster than the
//! client could send every copy itself.

use std::{collections::BTreeMap, time::Duration};

use chordfs_chord::PeerId;
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

/// The rate, in bytes per second, above which the uplink counts as fast and forwarding is not used.
/// A holder is unlikely to be faster than this, and forwarding costs it work.
const FAST: f64 = (32 << 20) as f64;
/// The least upload time after which the uplink may be judged slow. An upload's bytes count only
/// once it has ended, so a shorter measurement underestimates the rate.
const SHORTEST_MEASUREMENT: Duration = Duration::from_millis(500);
const LONGEST_MEASUREMENT: Duration = Duration::from_secs(10);
/// A holder may take this long to forward blocks, plus twice the time that the client would need to
/// send them itself.
const FORWARD_GRACE: Duration = Duration::from_millis(300);
/// A holder is given another order only while its present ones would take the client less than this.
/// Orders that shared a holder's uplink would all be late, although the holder is no slower than the
/// client.
const MAX_BACKLOG: Duration = Duration::from_millis(150);
/// A holder that forwards too slowly is not asked again for this many times as long as the client
/// waited for it.
const SLOW_BACKOFF: u32 = 10;
const LONGEST_WAIT: Duration = Duration::from_secs(45);
const MAX_HOSTS: usize = 1024;

#[derive(Default)]
pub(super) struct Uplink(watch::Sender<State>);

#[derive(Default)]
struct State {
    uploads: usize,
    /// The start of the upload time that has not been added to `busy` yet. `None` if no upload is
    /// running.
    counted_at: Option<Instant>,
    busy: Duration,
    bytes: usize,
    /// The hosts that can forward.
    forwarders: BTreeMap<PeerId, Forwarder>,
}

#[derive(Default)]
struct Forwarder {
    assigned_bytes: u64,
    /// The bytes that it is forwarding now.
    backlog: usize,
    slow_until: Option<Instant>,
}

/// An upload that is under way.
pub(super) struct Upload<'a> {
    uplink: &'a Uplink,
    /// The size of the upload. It is set once the host has replied.
    pub delivered_bytes: usize,
}

/// Bytes that count towards a forwarder's backlog until this is dropped.
pub(super) struct Turn<'a> {
    uplink: &'a Uplink,
    peer: PeerId,
    bytes: usize,
}

impl Uplink {
    pub fn begin_upload(&self) -> Upload<'_> {
        self.0.send_modify(|state| {
            state.uploads += 1;
            state.counted_at.get_or_insert_with(Instant::now);
        });
        Upload { uplink: self, delivered_bytes: 0 }
    }

    pub fn is_fast(&self) -> bool {
        self.0.borrow().is_fast()
    }

    /// Like [`is_fast`](Self::is_fast), but before it answers false, it waits until the measurement
    /// is long enough or no upload is running.
    pub async fn proves_fast(&self) -> bool {
        let is_known = |state: &State| {
            state.is_fast() || state.uploads == 0 || state.busy >= SHORTEST_MEASUREMENT
        };
        self.0.subscribe().wait_for(is_known).await.is_ok_and(|state| state.is_fast())
    }

    pub fn note_forwarder(&self, peer: PeerId) {
        self.0.send_if_modified(|state| {
            if state.forwarders.len() < MAX_HOSTS {
                state.forwarders.entry(peer).or_default();
            }
            false
        });
    }

    /// Whether `peer` has said that it forwards blocks.
    pub fn can_forward(&self, peer: PeerId) -> bool {
        self.0.borrow().forwarders.contains_key(&peer)
    }

    /// Chooses the peer that has been assigned the fewest bytes to forward, and adds `bytes` to its
    /// total. Peers that cannot forward or are marked as slow are skipped.
    pub fn choose_forwarder(&self, peers: &[PeerId], bytes: usize) -> Option<PeerId> {
        let mut chosen = None;
        self.0.send_if_modified(|state| {
            let fit = state
                .forwarders
                .iter_mut()
                .filter(|(peer, one)| peers.contains(peer) && !one.is_slow());
            if let Some((peer, forwarder)) = fit.min_by_key(|(_, one)| one.assigned_bytes) {
                forwarder.assigned_bytes += bytes as u64;
                chosen = Some(*peer);
            }
            false
        });
        chosen
    }

    /// Waits until `peer` can be asked to forward `bytes` more. Returns `None` if it proves slow meanwhile.
    pub async fn turn_of(&self, peer: PeerId, bytes: usize) -> Option<Turn<'_>> {
        let mut changes = self.0.subscribe();
        loop {
            let mut is_usable = false;
            let has_room = self.0.send_if_modified(|state| {
                let fit = state.forwarders.get(&peer).filter(|one| !one.is_slow());
                let has_room = fit.is_some_and(|one| state.own_time(one.backlog) < MAX_BACKLOG);
                is_usable = fit.is_some();
                if has_room {
                    state.forwarders.entry(peer).and_modify(|one| one.backlog += bytes);
                }
                has_room
            });
            if has_room {
                return Some(Turn { uplink: self, peer, bytes });
            }
            is_usable.then_some(())?;
            changes.changed().await.ok()?;
        }
    }

    /// Resolves once the client would do better to send the `bytes` itself than to keep waiting for
    /// `peer` to forward them. Stays pending while the uplink is busy, because sending them would
    /// then save no time, unless `peer` is already marked as slow.
    pub async fn overtakes(&self, peer: PeerId, bytes: usize) {
        let started = Instant::now();
        let mut changes = self.0.subscribe();
        loop {
            let due = {
                let state = changes.borrow_and_update();
                if state.forwarders.get(&peer).is_none_or(Forwarder::is_slow) {
                    return;
                }
                let own_time = state.own_time(bytes);
                (state.uploads == 0)
                    .then(|| started + own_time.min(LONGEST_WAIT) * 2 + FORWARD_GRACE)
            };
            // `changed` cannot fail, because `self` owns the channel's sender.
            match due {
                Some(due) if timeout_at(due, changes.changed()).await.is_err() => break,
                Some(_) => {}
                None => drop(changes.changed().await),
            }
        }
        tracing::debug!(%peer, "a holder passes blocks on more slowly than they can be sent");
        let until = Instant::now() + started.elapsed() * SLOW_BACKOFF;
        self.0.send_modify(|state| {
            state.forwarders.entry(peer).and_modify(|one| one.slow_until = Some(until));
        });
    }
}

impl State {
    /// How long the client would take to send `bytes`.
    fn own_time(&self, bytes: usize) -> Duration {
        self.busy.mul_f64(bytes as f64 / self.bytes.max(1) as f64)
    }

    fn is_fast(&self) -> bool {
        self.bytes as f64 > self.busy.as_secs_f64() * FAST
    }
}

impl Forwarder {
    fn is_slow(&self) -> bool {
        self.slow_until.is_some_and(|until| until > Instant::now())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.uplink.0.send_modify(|state| {
            state.forwarders.entry(self.peer).and_modify(|one| one.backlog -= self.bytes);
        });
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.uplink.0.send_modify(|state| {
            let now = Instant::now();
            state.uploads -= 1;
            state.busy += state.counted_at.map_or(Duration::ZERO, |at| now - at);
            state.counted_at = (state.uploads > 0).then_some(now);
            state.bytes += self.delivered_bytes;
            if state.busy > LONGEST_MEASUREMENT {
                (state.busy, state.bytes) = (state.busy / 2, state.bytes / 2);
            }
        });
    }
}
