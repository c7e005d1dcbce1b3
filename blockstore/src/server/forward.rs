//! Forwarding a publisher's blocks to their other holders, so that each block crosses the
//! publisher's uplink only once.

use std::time::Duration;

use bytes::Bytes;
use chordfs_chord::{Host, Message};
use futures::future::join_all;
use tokio::time::timeout;

use super::ServerState;
use crate::{
    Batch, Block, BlockHash, Error, Store,
    item::Kind,
    wire::{Forward, LeaseList, Request},
};

/// The limit on concurrent forwards. It is below the number of requests that a host serves at once.
/// Otherwise two hosts could deadlock, with all their request slots taken by forwards that wait for
/// puts on the other host.
pub(super) const MAX_FORWARDS: usize = 8;
/// The time limit for one forward. It is shorter than the time for which the publisher lets a call
/// make no progress.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(90);

impl ServerState {
    /// Carries out `order` as far as possible. Failures are only logged, because the publisher
    /// afterwards asks the other holders what they have, and sends the rest itself.
    pub(super) async fn forward(&self, order: Forward) {
        let Ok(_permit) = self.forwarding.try_acquire() else {
            return tracing::debug!("too busy to pass blocks on");
        };
        match timeout(FORWARD_TIMEOUT, self.pass_on(order)).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::debug!(%error, "cannot pass blocks on"),
            Err(_) => tracing::debug!("passing blocks on takes too long"),
        }
    }

    async fn pass_on(&self, Forward { blocks, to, leases }: Forward) -> Result<(), Error> {
        let leases = &leases;
        // Take the addresses from ring lookups rather than from the request, so that a caller
        // cannot make this host dial an arbitrary address.
        let holders = self
            .client
            .holders(blocks.iter().map(BlockHash::position).collect(), |position| {
                self.client.ring().locate(position)
            })
            .await?;
        let blocks = self.store.run(move |store| read_one_batch(store, &blocks)).await?;
        let put = |host: Host, payloads: Vec<Bytes>| async move {
            let request = Request::Put {
                kinds: vec![Kind::Block; payloads.len()],
                leases: LeaseList(vec![leases.clone()]),
            };
            let bytes: usize = payloads.iter().map(Bytes::len).sum();
            match self.client.send(&host, Message::with_payloads(&request, payloads)).await {
                Ok(_) => self.activity.lock().forwarded_bytes += bytes as u64,
                Err(error) => {
                    tracing::debug!(peer = %host.id(), %error, "a holder did not take forwarded blocks")
                }
            }
        };
        let puts = to.into_iter().filter_map(|(peer, indices)| {
            let indices = || indices.iter().map(|at| usize::from(*at));
            let mut hosts =
                indices().filter_map(|at| holders.get(at)).flat_map(|(_, hosts)| hosts.iter());
            let host = hosts.find(|host| host.id() == peer)?.clone();
            let payloads =
                indices().filter_map(|at| Some(blocks.get(at)?.as_ref()?.data().clone()));
            Some(put(host, payloads.collect()))
        });
        join_all(puts.collect::<Vec<_>>()).await;
        Ok(())
    }
}

fn read_one_batch(store: &Store, hashes: &[BlockHash]) -> Result<Vec<Option<Block>>, Error> {
    let mut blocks = Vec::new();
    let mut bytes = 0;
    for hash in hashes {
        if bytes >= Batch::<()>::BYTES {
            break;
        }
        let block = store.get(*hash)?;
        bytes += block.as_ref().map_or(0, |block| block.data().len());
        blocks.push(block);
    }
    Ok(blocks)
}
