//! A host's short-lived list of the readers of the roots that it holds.
//!
//! A reader is on the list only while it has a request waiting, and for a moment between two
//! requests. The tracker introduces readers in pairs, and tells both at once, so that both dial and
//! their routers let the dials through. It never carries their blocks.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use chordfs_chord::{Addr, Caller, Handler, Message, PeerId, Rejection};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use super::wire::{
    Announcement, HOLD_FOR, Introduction, MAX_INTRODUCTIONS, MAX_KNOWN, MAX_LAN_ADDRS, Tag,
    TrackerRequest, Tracking,
};
use crate::BlockHash;

/// How long a reader stays listed after an answer, which is time enough for its next request.
const BETWEEN_REQUESTS: Duration = Duration::from_secs(3);
/// The most readers in all, of one root, and at one IP address. Further readers are introduced to
/// the listed ones, and are not listed themselves.
const MAX_READERS: usize = 1024;
const MAX_READERS_OF_ROOT: usize = 256;
const MAX_READERS_AT_IP: usize = 128;
/// A reader that has fetched a root is on the list within this time, if it is going to be.
const LISTED_WITHIN: Duration = Duration::from_secs(1);
const MAX_RECENT: usize = 256;

/// A root, and the number of one download of it.
type Key = (BlockHash, u64);

#[derive(Default)]
pub(crate) struct Tracker {
    readers: Mutex<BTreeMap<Key, Reader>>,
    /// The blocks that were last asked for alone, as a root is, with who asked and when.
    recent: Mutex<VecDeque<(BlockHash, PeerId, Instant)>>,
}

struct Reader {
    /// The address from which its last request came.
    seen_at: SocketAddr,
    /// `None` while it only watches.
    contact: Option<Contact>,
    /// The readers that have been told of it, and of which it has yet to be told.
    inbox: Vec<Introduction>,
    wake: Arc<Notify>,
    expires_at: Instant,
}

#[derive(Clone)]
struct Contact {
    peer: PeerId,
    seen_at: SocketAddr,
    lan: Vec<SocketAddr>,
}

/// Takes a reader off the list if it hangs up while its request waits.
struct Waiting<'a> {
    tracker: &'a Tracker,
    key: Key,
    is_announcement: bool,
}

impl Handler for Tracker {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            let TrackerRequest { root, download, kind } = request.head()?;
            // Behind a relay, this host cannot see where a reader is.
            let seen_at = caller.addr.ok_or(Rejection::Unavailable)?;
            Ok(match kind {
                Tracking::Watch => Message::new(&self.watch((root, download), seen_at).await),
                Tracking::Announce(Announcement { lan, known, .. })
                    if lan.len() > MAX_LAN_ADDRS || known.len() > MAX_KNOWN =>
                {
                    return Err(Rejection::TooLarge);
                }
                Tracking::Announce(Announcement { mut lan, wanted, known }) => {
                    lan.retain(|addr| is_on_lan(*addr, seen_at));
                    let own = Contact { peer: caller.peer, seen_at, lan };
                    Message::new(&self.announce((root, download), own, wanted, &known).await)
                }
            })
        })
    }
}

impl Tracker {
    /// Notes that `reader` is fetching what may be a root, and says whether others are reading that too.
    pub fn is_crowded(&self, root: BlockHash, reader: PeerId) -> bool {
        let (mut recent, now) = (self.recent.lock(), Instant::now());
        while recent.len() >= MAX_RECENT
            || recent.front().is_some_and(|(.., at)| now - *at > LISTED_WITHIN)
        {
            recent.pop_front();
        }
        let was_just_read = recent.iter().any(|(hash, peer, _)| *hash == root && *peer != reader);
        recent.push_back((root, reader, now));
        was_just_read
            || self.readers.lock().range(all_of(root)).any(|(_, other)| other.expires_at > now)
    }

    async fn watch(&self, key: Key, seen_at: SocketAddr) -> bool {
        let has_company =
            || self.readers.lock().range(all_of(key.0)).any(|(other, _)| *other != key);
        let wake = self.list(key, seen_at, None);
        if let Some(wake) = wake.filter(|_| !has_company()) {
            self.wait(key, &wake, false).await;
        }
        self.note_answered(key);
        has_company()
    }

    async fn announce(
        &self,
        key: Key,
        own: Contact,
        wanted: u8,
        known: &[Tag],
    ) -> Vec<Introduction> {
        let wake = self.list(key, own.seen_at, Some(own.clone()));
        let take_inbox = || {
            let mut readers = self.readers.lock();
            readers.get_mut(&key).map(|own| std::mem::take(&mut own.inbox)).unwrap_or_default()
        };
        let mut met = take_inbox();
        let wanted = usize::from(wanted).min(MAX_INTRODUCTIONS).saturating_sub(met.len());
        let is_new = |peer| {
            peer != own.peer
                && !known.contains(&Tag::of_peer(peer))
                && met.iter().all(|other| other.peer != peer)
        };
        let more = self.introduce(key.0, &own, wanted, is_new);
        met.extend(more);
        if let Some(wake) = wake.filter(|_| met.is_empty()) {
            self.wait(key, &wake, true).await;
            met = take_inbox();
        }
        self.note_answered(key);
        met
    }

    /// Lists a reader, and wakes those who watch its root. Returns what wakes this reader, or `None`
    /// if the list is full.
    fn list(&self, key: Key, seen_at: SocketAddr, contact: Option<Contact>) -> Option<Arc<Notify>> {
        let (mut readers, now) = (self.readers.lock(), Instant::now());
        readers.retain(|_, reader| reader.expires_at > now);
        if !readers.contains_key(&key) {
            let watching =
                readers.range(all_of(key.0)).filter(|(_, other)| other.contact.is_none());
            watching.for_each(|(_, other)| other.wake.notify_one());
            let at_ip = readers.values().filter(|other| other.seen_at.ip() == seen_at.ip());
            if readers.len() >= MAX_READERS
                || readers.range(all_of(key.0)).count() >= MAX_READERS_OF_ROOT
                || at_ip.count() >= MAX_READERS_AT_IP
            {
                return None;
            }
        }
        let (earlier, wake) = (readers.remove(&key), Arc::new(Notify::new()));
        let (known, inbox) = earlier.map(|own| (own.contact, own.inbox)).unwrap_or_default();
        let (contact, expires_at) = (contact.or(known), now + HOLD_FOR + BETWEEN_REQUESTS);
        readers.insert(key, Reader { seen_at, contact, inbox, wake: wake.clone(), expires_at });
        Some(wake)
    }

    /// Picks up to `wanted` readers for `newcomer`, and tells them of the newcomer. Readers behind the
    /// newcomer's own router come first.
    fn introduce(
        &self,
        root: BlockHash,
        newcomer: &Contact,
        wanted: usize,
        is_new: impl Fn(PeerId) -> bool,
    ) -> Vec<Introduction> {
        let mut readers = self.readers.lock();
        let with_room = readers.range_mut(all_of(root)).filter_map(|(_, reader)| {
            let contact = reader.contact.as_ref().filter(|contact| is_new(contact.peer))?;
            (reader.inbox.len() < MAX_INTRODUCTIONS).then_some((
                contact,
                &mut reader.inbox,
                &reader.wake,
            ))
        });
        let mut chosen: Vec<_> = with_room.collect();
        fastrand::shuffle(&mut chosen);
        chosen.sort_by_key(|(contact, ..)| contact.seen_at.ip() != newcomer.seen_at.ip());
        let introduce = |(contact, inbox, wake): (&Contact, &mut Vec<_>, &Arc<Notify>)| {
            inbox.push(newcomer.as_told_to(contact));
            wake.notify_one();
            contact.as_told_to(newcomer)
        };
        chosen.into_iter().take(wanted).map(introduce).collect()
    }

    async fn wait(&self, key: Key, wake: &Notify, is_announcement: bool) {
        let waiting = Waiting { tracker: self, key, is_announcement };
        let _is_late = timeout(HOLD_FOR, wake.notified()).await;
        std::mem::forget(waiting);
    }

    fn note_answered(&self, key: Key) {
        if let Some(reader) = self.readers.lock().get_mut(&key) {
            reader.expires_at = Instant::now() + BETWEEN_REQUESTS;
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut readers = self.tracker.readers.lock();
        // A reader gives its watch up when it goes on to announce itself.
        if readers.get(&self.key).is_some_and(|own| own.contact.is_some() == self.is_announcement) {
            readers.remove(&self.key);
        }
    }
}

impl Contact {
    /// What `receiver` may learn of this reader. A private address goes only to those who can use it.
    fn as_told_to(&self, receiver: &Self) -> Introduction {
        let shares_router = self.seen_at.ip() == receiver.seen_at.ip();
        let mut addrs = if shares_router { self.lan.clone() } else { Vec::new() };
        let is_usable = !is_private(self.seen_at) || is_private(receiver.seen_at);
        addrs.extend(Some(self.seen_at).filter(|seen| is_usable && !addrs.contains(seen)));
        Introduction { peer: self.peer, addrs }
    }
}

fn is_private(addr: SocketAddr) -> bool {
    Addr::from(addr).is_private()
}

/// Whether `addr` can be an address, on its own network, of the reader that was `seen_at` another.
fn is_on_lan(addr: SocketAddr, seen_at: SocketAddr) -> bool {
    let ip = addr.ip().to_canonical();
    is_private(addr) && !ip.is_multicast() && ip.is_loopback() == seen_at.ip().is_loopback()
}

fn all_of(root: BlockHash) -> std::ops::RangeInclusive<Key> {
    (root, 0)..=(root, u64::MAX)
}

#[cfg(test)]
mod tests {
    use chordfs_chord::Identity;
    use chordfs_test_runtime::simulated_test;
    use futures::FutureExt;

    use super::*;

    fn key(n: u16) -> Key {
        (BlockHash::of(b"root"), n.into())
    }

    fn contact(n: u16, seen_at: &str) -> Contact {
        let key = Identity::from_secret([n as u8; 32]);
        let lan = vec![SocketAddr::from(([192, 168, 1, 2], n))];
        Contact { peer: key.peer_id(), seen_at: seen_at.parse().unwrap(), lan }
    }

    /// The addresses that each of two readers learns of the other.
    async fn exchanged(first: &str, second: &str) -> [Vec<String>; 2] {
        let tracker = Tracker::default();
        let told = tokio::join!(
            tracker.announce(key(1), contact(1, first), 4, &[]),
            tracker.announce(key(2), contact(2, second), 4, &[])
        );
        [told.0, told.1].map(|told| told[0].addrs.iter().map(ToString::to_string).collect())
    }

    #[simulated_test]
    async fn a_private_address_goes_only_to_readers_on_the_same_network() {
        assert_eq!(
            exchanged("198.18.0.1:1", "198.18.0.2:2").await,
            [["198.18.0.2:2"], ["198.18.0.1:1"]]
        );
        assert_eq!(
            exchanged("198.18.0.1:1", "198.18.0.1:2").await,
            [["192.168.1.2:2", "198.18.0.1:2"], ["192.168.1.2:1", "198.18.0.1:1"]]
        );
        // The first reader is on the tracker's own network.
        assert_eq!(exchanged("10.0.0.5:1", "198.18.0.2:2").await, [vec!["198.18.0.2:2"], vec![]]);
    }

    #[test]
    fn a_reader_can_name_only_addresses_of_a_lan() {
        let named = ["192.168.1.9:1", "198.18.0.7:1", "127.0.0.1:22", "224.0.0.251:5353"];
        let is_taken =
            |addr: &str| is_on_lan(addr.parse().unwrap(), "198.18.0.1:1".parse().unwrap());
        assert_eq!(named.map(is_taken), [true, false, false, false]);
    }

    #[simulated_test]
    async fn a_watcher_is_told_of_company_and_its_address_is_not_given_out() {
        let (tracker, watcher) = (Tracker::default(), contact(1, "198.18.0.1:1"));
        let (has_company, told) = tokio::join!(
            tracker.watch(key(1), watcher.seen_at),
            tracker.announce(key(2), contact(2, "198.18.0.2:2"), 4, &[])
        );
        assert_eq!((has_company, told), (true, vec![]));
    }

    #[simulated_test]
    async fn a_reader_that_has_hung_up_is_no_company() {
        let (tracker, at) = (Tracker::default(), contact(1, "198.18.0.1:1").seen_at);
        assert_eq!(tracker.watch(key(1), at).now_or_never(), None);
        assert!(!tracker.watch(key(2), at).await);
    }

    #[simulated_test]
    async fn a_root_is_crowded_while_another_reader_is_listed_or_has_just_fetched_it() {
        let [first, second] = [1, 2].map(|n| contact(n, "198.18.0.1:1"));
        let (tracker, root) = (Tracker::default(), key(1).0);
        assert!(!tracker.is_crowded(root, first.peer) && !tracker.is_crowded(root, first.peer));
        assert!(tracker.is_crowded(root, second.peer));
        tokio::time::sleep(LISTED_WITHIN * 2).await;
        assert!(!tracker.is_crowded(root, first.peer));
        tracker.list(key(2), second.seen_at, None);
        assert!(tracker.is_crowded(root, first.peer));
    }

    #[simulated_test]
    async fn one_address_cannot_fill_the_list() {
        let tracker = Tracker::default();
        for n in 0..2000 {
            tracker.list(key(n), "198.18.0.1:1".parse().unwrap(), None);
        }
        assert_eq!(tracker.readers.lock().len(), MAX_READERS_AT_IP);
        assert!(tracker.list(key(2000), contact(1, "198.18.0.2:1").seen_at, None).is_some());
    }
}
