//! Placing a batch on one host: offer the items, and then send the ones that the host lacks.

use std::convert::Infallible;

use bytes::Bytes;
use chordfs_chord::{CallError, Host, Message};
use tokio::time::sleep;

use super::{
    BlockClient, Unproven,
    place::{Placing, Source},
};
use crate::{
    Batch, Item, Lease, Store,
    item::Key,
    store::Listed,
    wire::{CLAIM_FOR, Holding, LeaseList, Offered, Request, Vouched},
};

pub(super) struct Delivery<'a> {
    pub client: &'a BlockClient,
    pub host: &'a Host,
    pub placings: &'a [Placing],
    /// Whether the client claims the items that the host lacks, so that no other holder sends them.
    pub is_claiming: bool,
    /// Whether the host is already known to be intermittent. The host also reports this in every
    /// answer to an offer.
    pub is_intermittent: bool,
}

/// An item that is assigned to this host. `at` is its index in the placings.
#[derive(Clone, Copy)]
pub(super) struct Assignment {
    pub at: usize,
    /// Whether other hosts would do as well. If so, the item is not sent to an intermittent host.
    pub has_alternatives: bool,
}

/// What the host did about one item.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Offered(Holding),
    /// The host has the item, and reported its remaining lease.
    Leased(Lease),
    Sent(Holding),
    /// The host lacks the item but is intermittent, so other hosts are tried first.
    Withheld,
}

impl Outcome {
    pub fn holding(self) -> Holding {
        match self {
            Self::Offered(holding) | Self::Sent(holding) => holding,
            Self::Leased(_) => Holding::Has,
            Self::Withheld => Holding::Lacks,
        }
    }
}

/// For each of `items` of `store`, whether `host` says that it has it, after it was sent those that it wants.
pub(crate) async fn claims_of(
    client: &BlockClient,
    host: &Host,
    items: &[&Listed],
    store: &Store,
) -> Result<Vec<bool>, CallError> {
    let mut claims = Vec::new();
    for batch in Batch::split(items.iter().copied(), |listed| listed.len) {
        let placing = |listed: &&Listed| Placing {
            key: listed.key,
            len: listed.len,
            leases: listed.leases.clone(),
            hosts: [].into(),
        };
        let placings = &Vec::from_iter(batch.iter().map(placing));
        let all =
            Vec::from_iter((0..batch.len()).map(|at| Assignment { at, has_alternatives: true }));
        let delivery =
            Delivery { client, host, placings, is_claiming: false, is_intermittent: false };
        claims.extend(
            delivery
                .send(&all, Source::Stored(store))
                .await?
                .iter()
                .map(|outcome| outcome.holding() == Holding::Has),
        );
    }
    Ok(claims)
}

impl Delivery<'_> {
    /// Returns an outcome for each of `assignments`.
    pub async fn run(
        &self,
        assignments: &[Assignment],
        source: Source<'_>,
    ) -> Result<Vec<Outcome>, CallError> {
        // Do not claim an item that will not be sent, because the claim would keep other holders
        // from sending it.
        let is_only_asked = |assignment: &Assignment| {
            matches!(source, Source::Nothing)
                || (self.is_intermittent && assignment.has_alternatives)
        };
        let (to_ask, to_send): (Vec<_>, Vec<_>) =
            assignments.iter().copied().partition(is_only_asked);
        let to_ask: Vec<_> = to_ask.iter().map(|assignment| assignment.at).collect();
        let (asked, sent) =
            futures::try_join!(self.offer(&to_ask, false), self.send(&to_send, source))?;
        let mut leases = asked.leases_left.into_iter();
        let mut asked = asked.holdings.into_iter().map(|holding| match (holding, leases.next()) {
            (Holding::Lacks, _) if self.is_intermittent => Outcome::Withheld,
            (Holding::Has, Some(left)) => Outcome::Leased(left),
            (holding, _) => Outcome::Offered(holding),
        });
        let mut sent = sent.into_iter();
        let outcome = |assignment: &Assignment| {
            if is_only_asked(assignment) { asked.next() } else { sent.next() }
        };
        let mut outcomes = Vec::from_iter(assignments.iter().filter_map(outcome));
        if let Some(unproven) = &self.client.unproven {
            Box::pin(self.verify(assignments, &mut outcomes, unproven)).await?;
        }
        Ok(outcomes)
    }

    /// Fetches each block that the host has claimed, and takes back the claims that it does not make good.
    async fn verify(
        &self,
        assignments: &[Assignment],
        outcomes: &mut [Outcome],
        unproven: &Unproven,
    ) -> Result<(), CallError> {
        let claimed =
            assignments.iter().zip(outcomes).filter_map(|(assignment, outcome)| {
                match self.placings[assignment.at].key {
                    Key::Block(hash) if outcome.holding() == Holding::Has => Some((hash, outcome)),
                    _ => None,
                }
            });
        let (blocks, outcomes): (Vec<_>, Vec<_>) = claimed.unzip();
        for (outcome, is_shown) in
            outcomes.into_iter().zip(self.client.shown_by(self.host, &blocks).await?)
        {
            if !is_shown {
                *outcome = Outcome::Offered(Holding::Lacks);
                unproven.add(self.host.id());
            }
        }
        Ok(())
    }

    /// Offers `assignments`, and sends those that the host lacks.
    async fn send(
        &self,
        assignments: &[Assignment],
        source: Source<'_>,
    ) -> Result<Vec<Outcome>, CallError> {
        let chosen: Vec<_> = assignments.iter().map(|assignment| assignment.at).collect();
        let Offered { holdings: offered, is_intermittent, .. } = self.offer(&chosen, true).await?;
        let may_withhold = is_intermittent && !self.is_claiming;
        let outcome = |(holding, assignment): (_, &Assignment)| match holding {
            Holding::Lacks if may_withhold && assignment.has_alternatives => Outcome::Withheld,
            holding => Outcome::Offered(holding),
        };
        let mut outcomes: Vec<_> = offered.into_iter().zip(assignments).map(outcome).collect();
        let lacking: Vec<_> = (0..chosen.len())
            .filter(|nth| outcomes[*nth] == Outcome::Offered(Holding::Lacks))
            .collect();
        let loaded = self.load(lacking.iter().map(|nth| chosen[*nth]).collect(), source).await;
        let (sending, payloads): (Vec<_>, Vec<_>) = lacking
            .into_iter()
            .zip(loaded)
            .filter_map(|(nth, item)| Some((nth, item?.bytes().clone())))
            .unzip();
        if sending.is_empty() {
            return Ok(outcomes);
        }
        let places: Vec<_> = sending.iter().map(|nth| chosen[*nth]).collect();
        for (nth, holding) in sending.iter().zip(self.put(&places, payloads).await?) {
            outcomes[*nth] = Outcome::Sent(holding);
        }
        Ok(outcomes)
    }

    /// Sends a payload for each of the `chosen` placings.
    pub async fn put(
        &self,
        chosen: &[usize],
        payloads: Vec<Bytes>,
    ) -> Result<Vec<Holding>, CallError> {
        let placings = || chosen.iter().map(|at| &self.placings[*at]);
        let kinds = placings().map(|one| one.key.kind()).collect();
        let bytes = payloads.iter().map(Bytes::len).sum();
        let request =
            Request::Put { kinds, leases: LeaseList::new(placings().map(|one| &one.leases)) };
        let ring = self.client.ring();
        let is_remote = !ring.transport().is_on_this_machine(self.host.id());
        let mut upload = is_remote.then(|| self.client.shared.uplink.begin_upload());
        let request = match is_remote {
            true => Message::with_payloads(&request, payloads),
            false => Message::with_payloads(
                &(request, Vouched(placings().map(|one| one.key).collect())),
                payloads,
            ),
        };
        let reply = tokio::select! {
            biased;
            reply = self.client.send(self.host, request) => reply?,
            never = self.renew_claims(chosen), if self.is_claiming => match never {},
        };
        upload.iter_mut().for_each(|upload| upload.delivered_bytes = bytes);
        Some(reply.head::<Vec<Holding>>()?)
            .filter(|all| all.len() == chosen.len())
            .ok_or(CallError::BadReply)
    }

    /// Offers the `chosen` placings. With `will_send` the offer includes the items' lengths, so
    /// that a host without room can refuse them before they are sent over a slow link.
    async fn offer(&self, chosen: &[usize], will_send: bool) -> Result<Offered, CallError> {
        if chosen.is_empty() {
            return Ok(Offered::default());
        }
        let placings = || chosen.iter().map(|at| &self.placings[*at]);
        let claim = will_send && self.is_claiming;
        let offer = Request::Offer {
            keys: placings().map(|one| one.key).collect(),
            lens: placings().filter(|_| will_send).map(|one| one.len).collect(),
            leases: LeaseList::new(placings().map(|one| &one.leases)),
            claim,
        };
        self.client.note_offer_to(self.host);
        let offered: Offered = self.client.call(self.host, &offer).await?.head()?;
        if offered.holdings.len() != chosen.len()
            || (!claim && offered.holdings.contains(&Holding::Coming))
        {
            return Err(CallError::BadReply);
        }
        if offered.can_forward {
            self.client.shared.uplink.note_forwarder(self.host.id());
        }
        Ok(offered)
    }

    /// Renews the claims on the `chosen` placings until it is cancelled. Claims expire in case
    /// their sender has died, so a sender that is merely slow must renew them.
    async fn renew_claims(&self, chosen: &[usize]) -> Infallible {
        loop {
            sleep(CLAIM_FOR / 3).await;
            if let Err(error) = self.offer(chosen, true).await {
                tracing::debug!(peer = %self.host.id(), %error, "cannot renew a claim");
            }
        }
    }

    async fn load(&self, chosen: Vec<usize>, source: Source<'_>) -> Vec<Option<Item>> {
        match source {
            Source::Given(items) => chosen.iter().map(|at| Some(items[*at].clone())).collect(),
            Source::Stored(store) if !chosen.is_empty() => {
                let keys: Vec<_> = chosen.iter().map(|at| self.placings[*at].key).collect();
                let log = |error: &_| tracing::debug!(%error, "cannot read an item to send it");
                let read =
                    move |store: &Store, key| store.read(&key).inspect_err(log).ok().flatten();
                store.run(move |store| keys.iter().map(|key| read(store, *key)).collect()).await
            }
            Source::Stored(_) | Source::Nothing | Source::Planned => Vec::new(),
        }
    }
}
