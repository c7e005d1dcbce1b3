//! The node's side of the [describe service](crate::protocol::describe).

use std::sync::Arc;

use chordfs_blockstore::{Server, offload};
use chordfs_chord::{Caller, Handler, Host, Message, Rejection, Transport};
use futures::future::BoxFuture;
use tokio::sync::Mutex;

use super::state::NodeState;
use crate::{
    home::{Home, Mirror},
    protocol::describe::{Description, LeasedBytes, MAX_MIRRORS, MirrorState, Request, SERVICE},
};

pub struct DescribeService {
    state: Arc<NodeState>,
    server: Arc<Server>,
    /// Held during a scan of the store, so that only one scan runs at a time.
    counting: Mutex<()>,
}

impl DescribeService {
    /// Registers the service, which answers requests until the returned handler is dropped.
    pub fn serve(state: &Arc<NodeState>, server: &Arc<Server>) -> Arc<dyn Handler> {
        let service: Arc<dyn Handler> = Arc::new(Self {
            state: state.clone(),
            server: server.clone(),
            counting: Mutex::new(()),
        });
        state.endpoint.serve(SERVICE, Arc::downgrade(&service));
        service
    }

    async fn describe(&self) -> Description {
        let store = self.state.store.clone();
        let (usage, free_bytes) = offload(move || (store.usage(), store.free_bytes())).await;
        Description {
            version: env!("CARGO_PKG_VERSION").into(),
            quota: usage.quota,
            stored_bytes: usage.stored_bytes,
            free_bytes,
            first_admin: self.state.group.roster().first_admin(),
            absent: self.state.absentees.all(),
        }
    }
}

impl Handler for DescribeService {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async move {
            if !caller.is_member {
                return Err(Rejection::NotMember);
            }
            match request.head()? {
                Request::Describe => Ok(Message::new(&self.describe().await)),
                Request::LastCopies { also_going } => {
                    let _counting = self.counting.lock().await;
                    let count = self.server.count_last_copies(&also_going).await;
                    Ok(Message::new(&count.or(Err(Rejection::Unavailable))?))
                }
                Request::LeasedBytes => {
                    let (_counting, store) = (self.counting.lock().await, self.state.store.clone());
                    let sums = offload(move || store.leased_bytes())
                        .await
                        .or(Err(Rejection::Unavailable))?;
                    // A lease can be taken in any name, so report only the roster's members and the
                    // unowned leases. That bounds the size of the answer.
                    let roster = self.state.group.roster();
                    let keys = roster
                        .members()
                        .flat_map(|member| member.lease_keys.iter().chain([&member.id]));
                    let tags = keys.map(|key| Some((*key).into())).chain([None]);
                    let sums: LeasedBytes =
                        tags.filter_map(|tag| Some((tag, *sums.get(&tag)?))).collect();
                    Ok(Message::new(&sums))
                }
                Request::DialBack { addrs } => Ok(Message::new(
                    &self.state.endpoint.can_dial(&Host::new(caller.peer, addrs)).await,
                )),
                Request::Mirrors { name } => {
                    let all =
                        self.state.home.run(Home::mirrors).await.or(Err(Rejection::Unavailable))?;
                    let state = |own: &Mirror| MirrorState {
                        version: own.held.and_then(|held| held.version),
                        is_whole: own.is_whole(),
                    };
                    let own = all.iter().filter(|mirror| mirror.name() == Some(&name));
                    Ok(Message::new(&Vec::from_iter(own.take(MAX_MIRRORS).map(state))))
                }
                Request::SpareBytes => {
                    let _counting = self.counting.lock().await;
                    Ok(Message::new(
                        &self.server.spare_bytes().await.or(Err(Rejection::Unavailable))?,
                    ))
                }
            }
        })
    }
}
