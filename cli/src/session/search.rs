//! Connecting to a ring that may have left the addresses that a client has for it.

use std::{future::ready, pin::pin, sync::Arc, time::Duration};

use chordfs_chord::{Addr, Error as RingError, PeerId, Ring, RingTag, Transport, p2p::Endpoint};
use futures::{FutureExt, StreamExt, future::join_all, stream};
use tokio::time::timeout;

use crate::{
    discovery::{lan, rendezvous},
    home::{Home, Settings},
};

/// How long the known addresses have to themselves.
const HEAD_START: Duration = Duration::from_secs(1);
/// With the head start, this keeps a link whose hosts are gone from taking ten seconds to say so.
const LONGEST_SEARCH: Duration = Duration::from_millis(7500);
const TRIED_AT_ONCE: usize = 32;

/// Where else to look.
pub struct Search {
    ring: RingTag,
    on_lan: bool,
    at_rendezvous: Vec<PeerId>,
}

/// Where a host of an invite or a kit is on the LAN now, if none answers at its old `addrs`. Only a host that they name
/// will do, because any other could keep the invite that it is shown.
pub async fn moved_on_lan(home: &Home, ring: RingTag, addrs: &[Addr]) -> Option<Addr> {
    Search::new(home, ring, addrs, Vec::new()).await.filter(|search| search.on_lan)?;
    let endpoint = &Endpoint::start(super::client_options(None).ok()?).await.ok()?;
    if timeout(HEAD_START, any_answers(endpoint, addrs.iter())).await == Ok(true) {
        return None;
    }
    let if_named = |addr: Addr| async move {
        let host = endpoint.discover(&addr).await.ok()?.id();
        addrs.iter().any(|old| old.names(host)).then(|| addr.of_peer(host))
    };
    let found = lan::search(ring, &lan::own_ips()).map(if_named).buffer_unordered(TRIED_AT_ONCE);
    timeout(LONGEST_SEARCH, pin!(found.filter_map(ready)).next()).await.ok()?
}

async fn any_answers(endpoint: &Endpoint, addrs: impl Iterator<Item = &Addr>) -> bool {
    let answers = stream::FuturesUnordered::from_iter(addrs.map(|addr| endpoint.discover(addr)));
    answers.any(|answer| ready(answer.is_ok())).await
}

impl Search {
    /// A search for the ring that was at `addrs`, as far as the settings of `home` allow one. A ring that was on
    /// loopback alone is on no network.
    pub async fn new(
        home: &Home,
        ring: RingTag,
        addrs: &[Addr],
        mut at_rendezvous: Vec<PeerId>,
    ) -> Option<Self> {
        if addrs.iter().all(Addr::is_loopback) {
            return None;
        }
        let settings = home.run(|home| home.settings(&Settings::default())).await.ok()?;
        at_rendezvous.retain(|_| settings.asks_at_rendezvous());
        Some(Self { ring, on_lan: settings.uses_lan(), at_rendezvous })
    }

    /// Connects through `addrs`, or else through the hosts that the search finds.
    pub async fn connect(
        &self,
        endpoint: Arc<Endpoint>,
        addrs: &[Addr],
    ) -> Result<Ring, RingError> {
        let direct = Ring::connect(endpoint.clone(), addrs)
            .map(|ring| ring.map_err(Arc::new))
            .boxed()
            .shared();
        let is_enough =
            async { futures::join!(direct.clone(), self.all_stay_at(&endpoint, addrs)) };
        let mut is_enough = pin!(
            is_enough
                .map(|(ring, stay)| match ring {
                    Ok(_) => stay,
                    Err(error) => !matches!(*error, RingError::Unreachable(_)),
                })
                .fuse()
        );
        let mut found = Vec::new();
        if timeout(HEAD_START, &mut is_enough).await != Ok(true) {
            tokio::select! {
                true = is_enough => found.clear(),
                _ = timeout(LONGEST_SEARCH, self.find(&endpoint, addrs, &mut found)) => {}
            }
        }
        if found.is_empty() {
            return direct.clone().await.map_err(|error| match &*error {
                RingError::NotMember => RingError::NotMember,
                RingError::Unreachable(cause) => RingError::Unreachable(cause.clone()),
                other => RingError::Unreachable(other.to_string()),
            });
        }
        tracing::debug!(?found, "the ring has moved");
        // Only hosts that have just answered come first, so that silent ones do not take the places of witnesses.
        let staying = direct.peek().and_then(|ring| ring.as_ref().ok()).map_or(&[][..], |_| addrs);
        Ring::connect(endpoint.clone(), &[&found, staying].concat()).await
    }

    /// Whether each host at the rendezvous that `addrs` name beside others is still there. Another host of the link may
    /// have been expelled since, and would deny having anything.
    async fn all_stay_at(&self, endpoint: &Endpoint, addrs: &[Addr]) -> bool {
        let stays = async |host: &PeerId| {
            let own = Vec::from_iter(addrs.iter().filter(|addr| addr.names(*host)));
            own.is_empty()
                || own.len() == addrs.len()
                || any_answers(endpoint, own.into_iter()).await
        };
        !join_all(self.at_rendezvous.iter().map(stays)).await.contains(&false)
    }

    /// Adds the addresses at which hosts answer to `found`, those of known hosts first.
    async fn find(&self, endpoint: &Endpoint, addrs: &[Addr], found: &mut Vec<Addr>) {
        let ips = if self.on_lan { lan::own_ips() } else { Vec::new() };
        let told = stream::select(
            lan::search(self.ring, &ips),
            rendezvous::look_up(self.at_rendezvous.clone(), self.ring, LONGEST_SEARCH),
        );
        let answer =
            |addr: Addr| async move { Some((endpoint.discover(&addr).await.ok()?.id(), addr)) };
        let mut answers = pin!(told.map(answer).buffer_unordered(TRIED_AT_ONCE).filter_map(ready));
        let (mut awaited, mut known) = (self.at_rendezvous.clone(), 0);
        while let Some((host, addr)) = answers.next().await {
            let is_member =
                endpoint.group().is_some_and(|group| group.roster().owner_of(host).is_some());
            if is_member
                || self.at_rendezvous.contains(&host)
                || addrs.iter().any(|addr| addr.names(host))
            {
                found.insert(known, addr.of_peer(host));
                known += 1;
                awaited.retain(|other| *other != host);
                if awaited.is_empty() || is_member {
                    return;
                }
            } else {
                found.push(addr.of_peer(host));
            }
        }
    }
}
