//! Sending each block over a slow uplink only once, to a holder that forwards it to the other
//! holders.
//!
//! Forwarding is only a first step, and ordinary placing always follows. Placing asks every holder
//! what it has, and sends whatever is still missing. No holder is therefore trusted to speak for
//! another, and a forwarder that dies, stalls or lies causes no loss of copies.

use std::collections::BTreeMap;

use chordfs_chord::{Host, PeerId};
use futures::future::join_all;

use super::{
    BlockClient,
    deliver::Delivery,
    place::{Placed, Placing},
};
use crate::{
    Item, Lease,
    wire::{Forward, Request},
};

/// Smaller batches are not forwarded, because sending every copy takes less time than the extra
/// round trips of forwarding.
const MIN_FORWARDED_LEN: usize = 64 << 10;

/// What one holder is to do.
struct Task<'a> {
    host: &'a Host,
    /// The indices of the placings that this holder lacks, and must be sent first.
    to_send: Vec<usize>,
    order: Forward,
    forwarded_bytes: usize,
}

impl BlockClient {
    pub(super) fn is_worth_forwarding(&self, placings: &[Placing]) -> bool {
        self.replicas() > 1
            && placings.iter().map(|placing| placing.len).sum::<usize>() >= MIN_FORWARDED_LEN
            && !self.shared.uplink.is_fast()
    }

    /// Asks holders to forward the blocks among `items`. `placings`, `items` and `planned` are
    /// parallel, and `planned` says which hosts have each item and which lack it.
    pub(super) async fn forward(
        &self,
        placings: &[Placing],
        items: &[Item],
        planned: &[Placed],
        lease: Lease,
    ) {
        let uplink = &self.shared.uplink;
        let can_take_part = |peer: &&PeerId| {
            uplink.can_forward(**peer) && !self.ring().transport().is_on_this_machine(**peer)
        };
        let taking_part =
            |peers: &[PeerId]| Vec::from_iter(peers.iter().filter(can_take_part).copied());
        let mut tasks = BTreeMap::<PeerId, Task<'_>>::new();
        for (at, ((placing, item), planned)) in placings.iter().zip(items).zip(planned).enumerate()
        {
            let (Item::Block(block), lacking) = (item, taking_part(&planned.lacking)) else {
                continue;
            };
            let choose = |peers: &[PeerId]| uplink.choose_forwarder(peers, placing.len);
            let chosen = match lacking.len() {
                0 => None,
                1 => choose(&taking_part(&planned.holding)),
                _ => choose(&taking_part(&planned.holding)).or_else(|| choose(&lacking)),
            };
            let Some(host) = placing.hosts.iter().find(|host| Some(host.id()) == chosen) else {
                continue;
            };
            let task = tasks.entry(host.id()).or_insert_with(|| Task {
                host,
                to_send: Vec::new(),
                order: Forward {
                    blocks: Vec::new(),
                    to: BTreeMap::new(),
                    leases: self.leases(lease),
                },
                forwarded_bytes: 0,
            });
            for peer in lacking {
                if peer == host.id() {
                    task.to_send.push(at);
                } else {
                    task.order.to.entry(peer).or_default().insert(task.order.blocks.len() as u16);
                    task.forwarded_bytes += placing.len;
                }
            }
            task.order.blocks.push(block.hash());
        }
        let runs = tasks.into_values().map(|task| self.run_task(task, placings, items));
        join_all(runs.collect::<Vec<_>>()).await;
    }

    async fn run_task(&self, task: Task<'_>, placings: &[Placing], items: &[Item]) {
        let Task { host, to_send, order, forwarded_bytes } = task;
        let uplink = &self.shared.uplink;
        let run = async {
            if !to_send.is_empty() {
                let delivery = Delivery {
                    client: self,
                    host,
                    placings,
                    is_claiming: false,
                    is_intermittent: false,
                };
                delivery
                    .put(&to_send, to_send.iter().map(|at| items[*at].bytes().clone()).collect())
                    .await?;
            }
            if uplink.proves_fast().await {
                return Ok(());
            }
            let Some(_turn) = uplink.turn_of(host.id(), forwarded_bytes).await else {
                return Ok(());
            };
            let request = Request::Forward(order);
            tokio::select! {
                biased;
                () = uplink.overtakes(host.id(), forwarded_bytes) => Ok(()),
                reply = self.call(host, &request) => reply.map(drop),
            }
        };
        if let Err(error) = run.await {
            tracing::debug!(peer = %host.id(), %error, "a holder does not pass blocks on");
        }
    }
}
