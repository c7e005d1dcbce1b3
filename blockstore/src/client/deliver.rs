//! One host's part of placing a batch: an offer, and then the items that it lacks.

use std::convert::Infallible;

use chordfs_chord::{CallError, Host, Message};
use tokio::time::sleep;

use super::{
    Client,
    place::{Placing, Source},
};
use crate::{
    Item,
    wire::{CLAIM_FOR, Holding, PATIENCE, Request, SERVICE},
};

pub(super) struct Delivery<'a> {
    pub client: &'a Client,
    pub host: &'a Host,
    pub placings: &'a [Placing],
    /// Whether this end undertakes to send what is lacking, so that no other holder does.
    pub is_claiming: bool,
}

/// One of the placings, for this host.
#[derive(Clone, Copy)]
pub(super) struct Parcel {
    pub at: usize,
    /// If not, the host is only asked whether it has it.
    pub may_send: bool,
}

/// What the host did about one item.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Offered(Holding),
    Sent(Holding),
}

impl Outcome {
    pub fn holding(self) -> Holding {
        let (Self::Offered(holding) | Self::Sent(holding)) = self;
        holding
    }
}

impl Delivery<'_> {
    /// Returns an outcome for each of `parcels`.
    pub async fn run(
        &self,
        parcels: &[Parcel],
        source: Source<'_>,
    ) -> Result<Vec<Outcome>, CallError> {
        let has_bytes = !matches!(source, Source::Nothing);
        let places = |may_send: bool| -> Vec<_> {
            let chosen = parcels.iter().filter(|parcel| (parcel.may_send && has_bytes) == may_send);
            chosen.map(|parcel| parcel.at).collect()
        };
        let (to_ask, to_send) = (places(false), places(true));
        let (asked, sent) =
            futures::try_join!(self.offer(&to_ask, false), self.send(&to_send, source))?;
        let (mut asked, mut sent) = (asked.into_iter().map(Outcome::Offered), sent.into_iter());
        let outcome =
            |parcel: &Parcel| if parcel.may_send && has_bytes { sent.next() } else { asked.next() };
        Ok(parcels.iter().filter_map(outcome).collect())
    }

    /// Offers the `chosen` placings, and sends those that the host lacks.
    async fn send(&self, chosen: &[usize], source: Source<'_>) -> Result<Vec<Outcome>, CallError> {
        let offered = self.offer(chosen, true).await?;
        let lacking: Vec<_> =
            (0..chosen.len()).filter(|nth| offered[*nth] == Holding::Lacks).collect();
        let mut outcomes: Vec<_> = offered.into_iter().map(Outcome::Offered).collect();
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
        let items =
            places.iter().map(|at| (self.placings[*at].key.kind(), self.placings[*at].lease));
        let request = Message::with_payloads(&Request::Put { items: items.collect() }, payloads);
        let reply = tokio::select! {
            biased;
            reply = self.client.ring().call(self.host, SERVICE, request, PATIENCE) => reply?,
            never = self.keep_claimed(&places), if self.is_claiming => match never {},
        };
        for (nth, holding) in sending.iter().zip(holdings(&reply, sending.len())?) {
            outcomes[*nth] = Outcome::Sent(holding);
        }
        Ok(outcomes)
    }

    /// An offer of what this end `will_send` carries the lengths, so that a host without room says
    /// so before they have crossed a thin link.
    async fn offer(&self, chosen: &[usize], will_send: bool) -> Result<Vec<Holding>, CallError> {
        if chosen.is_empty() {
            return Ok(Vec::new());
        }
        let placings = || chosen.iter().map(|at| &self.placings[*at]);
        let claim = will_send && self.is_claiming;
        let offer =
            Request::Offer { items: placings().map(|one| (one.key, one.lease)).collect(), claim };
        let lens: Vec<_> = placings().filter(|_| will_send).map(|one| one.len).collect();
        let reply =
            self.client.ring().call(self.host, SERVICE, Message::new(&(offer, lens)), PATIENCE);
        let offered = holdings(&reply.await?, chosen.len())?;
        if !claim && offered.contains(&Holding::Coming) {
            Err(CallError::BadReply)
        } else {
            Ok(offered)
        }
    }

    /// A claim lapses, in case its sender has died. One that is only slow renews it.
    async fn keep_claimed(&self, chosen: &[usize]) -> Infallible {
        loop {
            sleep(CLAIM_FOR / 3).await;
            // If this fails, so does the transfer.
            let _ = self.offer(chosen, true).await;
        }
    }

    async fn load(&self, chosen: Vec<usize>, source: Source<'_>) -> Vec<Option<Item>> {
        match source {
            Source::Given(items) => chosen.iter().map(|at| Some(items[*at].clone())).collect(),
            Source::Stored(store) if !chosen.is_empty() => {
                let keys: Vec<_> = chosen.iter().map(|at| self.placings[*at].key).collect();
                store
                    .run(move |store| {
                        keys.iter().map(|key| store.read(key).ok().flatten()).collect()
                    })
                    .await
            }
            Source::Stored(_) | Source::Nothing => Vec::new(),
        }
    }
}

fn holdings(reply: &Message, expected: usize) -> Result<Vec<Holding>, CallError> {
    Some(reply.head::<Vec<Holding>>()?)
        .filter(|all| all.len() == expected)
        .ok_or(CallError::BadReply)
}
