//! Answering other hosts' ring requests.

use futures::future::BoxFuture;

use super::Member;
use crate::{
    Caller, Handler, Message, Rejection,
    search::MAX_AVOID,
    wire::{Report, Request},
};

impl Handler for Member {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move { self.answer(caller, request.head()?).await })
    }
}

impl Member {
    async fn answer(&self, caller: Caller, request: Request) -> Result<Message, Rejection> {
        self.ring.0.health.lock().heard_from(caller.peer);
        Ok(match request {
            Request::FindSuccessor { avoid, .. } if avoid.len() > MAX_AVOID => {
                return Err(Rejection::TooLarge);
            }
            Request::FindSuccessor { key, avoid } => {
                let step = self.table().step(key, &avoid);
                Message::new(&step.ok_or(Rejection::Unavailable)?)
            }
            Request::Neighbours { of, known } => Message::new(&match self.table().vnode(of) {
                Some(vnode) if known == Some(vnode.view().version) => Report::Unchanged,
                Some(vnode) => Report::Current(vnode.view().clone()),
                None => Report::Vacant,
            }),
            Request::Ping { position } => Message::new(&self.table().vnode(position).is_some()),
            Request::Greet => {
                Message::new(self.table().vnodes().first().ok_or(Rejection::Unavailable)?.view())
            }
            _ if !caller.is_member => return Err(Rejection::NotMember),
            Request::Notify { from, .. } if from.peer() != caller.peer => {
                return Err(Rejection::Malformed);
            }
            Request::Notify { to, from } => Message::new(&self.rectify(to, from).await),
            Request::Nudge { position } => {
                self.wake(position);
                Message::new(&())
            }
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
}
