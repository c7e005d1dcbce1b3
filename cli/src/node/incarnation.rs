//! A node in one role at one set of addresses, with the workers that it runs there. A change of
//! either starts a new incarnation.

use std::sync::Arc;

use chordfs_blockstore::Server;
use chordfs_chord::{Handler, Transport};
use chordfs_fs_layer::Files;
use futures::future::OptionFuture;

use super::{
    describe::DescribeService, dial_back, duplicate, healing, mirror::Mirrors, renewal::Renewals,
    role::RingRole, roster, spreading::Spreader, state::NodeState,
};
use crate::{
    error::{Error, Result},
    report::status::{Reach, Role, Status},
    upkeep::maintenance::{self, Collected, UnownedLeases},
};

pub struct Incarnation {
    pub state: Arc<NodeState>,
    pub files: Files,
    pub role: RingRole,
    pub renewals: Arc<Renewals>,
    /// Only a member can pin blocks.
    pub mirrors: Option<Mirrors>,
    spreader: Spreader,
    _describe_service: Option<Arc<dyn Handler>>,
}

impl Incarnation {
    pub fn new(state: Arc<NodeState>, role: RingRole) -> Self {
        let files = Files::new(role.client().clone());
        let renewals = Arc::new(Renewals::default());
        let mirrors = role.server().map(|server| Mirrors::new(&state, server, &renewals));
        let _describe_service = role.server().map(|server| DescribeService::serve(&state, server));
        Self {
            state,
            files,
            role,
            renewals,
            mirrors,
            spreader: Spreader::default(),
            _describe_service,
        }
    }

    /// Runs the workers until the role no longer fits. Returns the next one, if it has been taken.
    pub async fn run(&self) -> Option<RingRole> {
        let state = &self.state;
        let workers = async {
            let is_client = self.role.server().is_none();
            let spreading = is_client.then(|| self.spreader.run(self.files.client(), &state.store));
            tokio::join!(
                self.renewals.run(&self.files, &state.home, &state.membership),
                OptionFuture::from(self.mirrors.as_ref().map(Mirrors::run)),
                OptionFuture::from(self.role.node().map(|node| duplicate::watch(state, node))),
                OptionFuture::from(spreading),
                healing::run(state, &self.files),
                state.health.run(self),
                OptionFuture::from(self.role.node().map(|node| dial_back::run(state, node))),
                roster::gossip(state, &self.role),
            )
        };
        tokio::select! {
            next = self.role.until_outdated(state) => next,
            (never, ..) = workers => match never {},
        }
    }

    /// Stops the tasks that [`run`](Self::run) has left behind.
    pub async fn end(&self) {
        if let Some(mirrors) = &self.mirrors {
            mirrors.close().await;
        }
    }

    pub fn server(&self) -> Result<&Server> {
        self.role.server().map(Arc::as_ref).ok_or(Error::NoPosition)
    }

    pub async fn collect_garbage(&self, unowned: UnownedLeases) -> Result<Collected> {
        maintenance::collect_garbage(&self.state.home, self.server()?, unowned, false).await
    }

    pub async fn status(&self) -> Status {
        let endpoint = &self.state.endpoint;
        let host = endpoint.local();
        let node = self.role.node();
        let activity = self.server().map(Server::activity).unwrap_or_default();
        let relays = endpoint.relays();
        let reach = match node {
            Some(_) if !host.is_relayed() => Reach::Direct,
            Some(_) if !relays.is_empty() => Reach::Relayed,
            _ => Reach::None,
        };
        Status {
            health: self.state.health.verdict(),
            reach,
            relays: relays.iter().map(|relay| relay.id().to_string()).collect(),
            relayed_hosts: endpoint.reservations() as u64,
            relayed_bytes: endpoint.relayed_bytes(),
            dormant_positions: node.map_or(0, |node| node.dormant_positions() as u64),
            port_map_error: self.state.port_mapper.error(),
            role: if node.is_some() { Role::Member } else { Role::Client },
            addrs: host.addrs().to_vec(),
            http: self.state.http_url(),
            neighbours: node.map_or(0, |node| node.neighbours().len() as u64),
            sent_bytes: endpoint.sent_bytes(),
            received_bytes: endpoint.received_bytes(),
            served_bytes: activity.served_bytes,
            repaired_bytes: activity.repaired_bytes,
            pending_repairs: activity.pending_repairs + self.spreader.pending_items(),
            unplaced_items: activity.unplaced_items,
            repair_stalled_seconds: activity.stalled_for.as_secs(),
            awaited_hosts: activity.awaited_hosts,
            damaged_items: activity.damaged_items,
            ..Status::of_store(host.id(), self.state.group.member_id(), &self.state.store).await
        }
    }
}
