//! Answering other hosts' ring requests.

use futures::future::BoxFuture;

use super::{RingState, dormancy::Notifier};
use crate::{
    About, Caller, Capabilities, Handler, Message, Rejection, compat,
    routing::{
        traversal::MAX_AVOID,
        wire::{Report, Request, Step},
    },
};

impl Handler for RingState {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move { self.answer(caller, &request).await })
    }
}

impl RingState {
    async fn answer(&self, caller: Caller, message: &Message) -> Result<Message, Rejection> {
        let (request, capabilities) = compat::decode_ring_request(caller, message)?;
        let uses_relays = capabilities.contains(Capabilities::RELAYS);
        self.ring.0.peer_stats.lock().heard_from(caller.peer);
        if uses_relays {
            self.skips_relayed.lock().remove(&caller.peer);
        } else if !caller.is_member
            && let Some(reply) = self.answer_as_whole_ring(&request)
        {
            return Ok(reply);
        }
        Ok(match request {
            Request::FindSuccessor { avoid, .. } if avoid.len() > MAX_AVOID => {
                return Err(Rejection::TooLarge);
            }
            Request::FindSuccessor { key, avoid } => {
                let step = self.table().step(key, &avoid);
                Message::new(&step.ok_or(Rejection::Unavailable)?)
            }
            Request::Neighbours { of, known } => Message::new(&match self.table().vnode(of) {
                Some(vnode) if vnode.is_dormant => Report::Vacant,
                Some(vnode) if known == Some(vnode.view().version) => Report::Unchanged,
                Some(vnode) => Report::Current(vnode.view().clone()),
                None => Report::Vacant,
            }),
            Request::Ping { position } => Message::new(&self.table().vnode(position).is_some()),
            Request::Greet => {
                let table = self.table();
                let vnode = table.vnodes().iter().min_by_key(|vnode| vnode.is_dormant);
                Message::new(vnode.ok_or(Rejection::Unavailable)?.view())
            }
            Request::Recall { key } => Message::new(&self.ring.recall(key)),
            _ if !caller.is_member => return Err(Rejection::NotMember),
            Request::Notify { from, .. } if from.peer() != caller.peer => {
                return Err(Rejection::Malformed);
            }
            Request::Notify { to, from } => {
                Message::new(&self.rectify(to, Notifier { position: from, uses_relays }).await)
            }
            Request::Introduce { card, .. } if card.host.id() != caller.peer => {
                return Err(Rejection::Malformed);
            }
            Request::Introduce { card, digest } => {
                Message::new(&self.ring.introduce(card, digest, &mut self.rng.lock()))
            }
            Request::Locate { key } => {
                Message::new(&self.ring.locate(key).await.ok().map(|lookup| lookup.listing()))
            }
            Request::Nudge { position } => {
                self.wake(position);
                Message::new(&())
            }
            Request::About => Message::new(&About::here()),
            Request::AmIMember => Message::new(&()),
            Request::Leaving => {
                tracing::debug!(peer = %caller.peer, "a neighbour is leaving the ring");
                let touched = self.table().forget(caller.peer);
                for index in touched {
                    self.wake(index);
                    self.nudge_predecessor(index);
                }
                self.note_change(&[]);
                self.known.lock().forget(caller.peer);
                Message::new(&())
            }
        })
    }

    fn answer_as_whole_ring(&self, request: &Request) -> Option<Message> {
        Some(match request {
            Request::FindSuccessor { .. } => {
                Message::new(&Step::Owner(self.view_as_whole_ring(None)?))
            }
            Request::Neighbours { of, .. } => {
                Message::new(&Report::Current(self.view_as_whole_ring(Some(*of))?))
            }
            Request::Greet => Message::new(&self.view_as_whole_ring(None)?),
            _ => return None,
        })
    }
}
