//! Getting a batch of items onto enough hosts: ask who lacks what, send that, and go on to
//! the next successor for whatever a host cannot take. Publishing, counting, repair and
//! leaving all work this way.

use std::{collections::BTreeMap, sync::Arc};

use chordfs_chord::{CallError, Host, Message, PeerId};
use futures::future::join_all;

use super::Client;
use crate::{
    Item, Lease, Store,
    item::Key,
    wire::{Holding, PATIENCE, Request, SERVICE},
};

/// An item, and the hosts that could hold it in order of preference.
pub(crate) struct Placing {
    pub key: Key,
    pub lease: Lease,
    pub hosts: Arc<[Host]>,
}

#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub wanted: u8,
    /// Repair leaves an item to whoever offered it first, and does not go past a host that
    /// fails: that one may be worth waiting for.
    pub is_repair: bool,
}

/// Where the bytes come from.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    /// One item for each placing.
    Given(&'a [Item]),
    Stored(&'a Store),
    /// Only count and renew.
    Nothing,
}

/// What became of one item.
#[derive(Clone, Default)]
pub(crate) struct Placed {
    /// Hosts that have it on disk.
    pub copies: u8,
    /// Hosts that may get it without more being done now.
    pub pending: u8,
    /// The copies that were sent.
    pub sent: u8,
    /// Whether some host had it already.
    pub was_there: bool,
    pub was_answered: bool,
    pub is_full: bool,
    pub is_crowded: bool,
    pub failure: Option<CallError>,
}

/// What one host did about one item.
#[derive(Clone, Copy)]
enum Outcome {
    Offered(Holding),
    Sent(Holding),
}

pub(crate) async fn place(
    client: &Client,
    placings: &[Placing],
    terms: Terms,
    source: Source<'_>,
) -> Vec<Placed> {
    let mut placed = vec![Placed::default(); placings.len()];
    let mut untried: Vec<_> = placings.iter().map(|placing| placing.hosts.iter()).collect();
    let mut failed = BTreeMap::<PeerId, CallError>::new();
    loop {
        let mut wave = BTreeMap::<PeerId, (&Host, Vec<usize>)>::new();
        for (at, (hosts, placed)) in untried.iter_mut().zip(&placed).enumerate() {
            let lacking = terms.wanted.saturating_sub(placed.copies + placed.pending);
            // A topic that its holders have closed must not start again further on.
            for host in hosts.take(if placed.is_crowded { 0 } else { lacking.into() }) {
                wave.entry(host.id()).or_insert((host, Vec::new())).1.push(at);
            }
        }
        if wave.is_empty() {
            return placed;
        }
        let deliveries = wave.values().map(|(host, chosen)| {
            let is_spare = chosen.iter().all(|at| {
                placings[*at].hosts.iter().any(|other| !client.ring().is_suspect(other.id()))
            });
            let known = failed.get(&host.id()).cloned();
            let known = known
                .or((is_spare && client.ring().is_suspect(host.id()))
                    .then_some(CallError::TimedOut));
            async move {
                known.map_or(Ok(()), Err)?;
                deliver(client, host, placings, chosen, terms, source).await
            }
        });
        let delivered = join_all(deliveries.collect::<Vec<_>>()).await;
        for ((peer, (_, chosen)), outcomes) in wave.into_iter().zip(delivered) {
            match outcomes {
                Ok(outcomes) => {
                    chosen.iter().zip(outcomes).for_each(|(at, outcome)| placed[*at].note(outcome))
                }
                Err(error) => {
                    for at in chosen {
                        placed[at].pending += u8::from(terms.is_repair);
                        placed[at].failure = Some(error.clone());
                    }
                    failed.insert(peer, error);
                }
            }
        }
    }
}

impl Placed {
    fn note(&mut self, outcome: Outcome) {
        let (Outcome::Offered(holding) | Outcome::Sent(holding)) = outcome;
        self.was_answered = true;
        self.was_there |= matches!(outcome, Outcome::Offered(Holding::Has));
        self.sent += u8::from(matches!(outcome, Outcome::Sent(_)));
        match holding {
            Holding::Has => self.copies += 1,
            Holding::Coming => self.pending += 1,
            Holding::Full => self.is_full = true,
            Holding::Crowded => self.is_crowded = true,
            Holding::Lacks => {}
        }
    }
}

/// Offers the `chosen` placings to `host`, and sends those that it lacks.
async fn deliver(
    client: &Client,
    host: &Host,
    placings: &[Placing],
    chosen: &[usize],
    terms: Terms,
    source: Source<'_>,
) -> Result<Vec<Outcome>, CallError> {
    let items = chosen.iter().map(|at| (placings[*at].key, placings[*at].lease)).collect();
    let offered = client.call(host, &Request::Offer { items, claim: terms.is_repair }).await?;
    let offered = holdings(&offered, chosen.len())?;
    if !terms.is_repair && offered.contains(&Holding::Coming) {
        return Err(CallError::BadReply);
    }
    let lacking: Vec<_> = (0..chosen.len()).filter(|nth| offered[*nth] == Holding::Lacks).collect();
    let mut outcomes: Vec<_> = offered.into_iter().map(Outcome::Offered).collect();
    let loaded = match source {
        Source::Given(items) => {
            lacking.iter().map(|nth| Some(items[chosen[*nth]].clone())).collect()
        }
        Source::Stored(store) if !lacking.is_empty() => {
            let keys: Vec<_> = lacking.iter().map(|nth| placings[chosen[*nth]].key).collect();
            store
                .run(move |store| keys.iter().map(|key| store.read(key).ok().flatten()).collect())
                .await
        }
        Source::Stored(_) | Source::Nothing => Vec::new(),
    };
    let (sending, payloads): (Vec<_>, Vec<_>) = lacking
        .into_iter()
        .zip(loaded)
        .filter_map(|(nth, item)| Some((nth, item?.bytes().clone())))
        .unzip();
    if !sending.is_empty() {
        let items = sending
            .iter()
            .map(|nth| &placings[chosen[*nth]])
            .map(|one| (one.key.kind(), one.lease));
        let request = Message::with_payloads(&Request::Put { items: items.collect() }, payloads);
        let reply = client.ring().call(host, SERVICE, request, PATIENCE).await?;
        for (nth, holding) in sending.iter().zip(holdings(&reply, sending.len())?) {
            outcomes[*nth] = Outcome::Sent(holding);
        }
    }
    Ok(outcomes)
}

fn holdings(reply: &Message, expected: usize) -> Result<Vec<Holding>, CallError> {
    Some(reply.head::<Vec<Holding>>()?)
        .filter(|all| all.len() == expected)
        .ok_or(CallError::BadReply)
}
