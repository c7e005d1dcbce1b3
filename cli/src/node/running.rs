//! A node that has entered its ring: the connection that all its parts share, and its present role.

use std::{convert::Infallible, sync::Arc, time::Duration};

use chordfs_blockstore::{Server, offload};
use chordfs_chord::Transport;
use chordfs_fs_layer::Files;
use tokio::{
    sync::{Mutex, RwLock, watch},
    time::sleep,
};

use super::{reconnect::Reconnection, role::RingRole, roster, state::NodeState};
use crate::{
    error::{Error, Result},
    home::Settings,
    report::status::{Reach, Role, Status},
    session::Session,
};

/// The clock is read again and again, because a machine may sleep through the end of a timer.
const READ_CLOCK_EVERY: Duration = Duration::from_secs(5);

pub struct Running {
    pub state: Arc<NodeState>,
    pub reconnection: Arc<Reconnection>,
    /// The node's own connection, for callers that wait for an answer, such as visitors of the
    /// gateway. Its reads are retried across a change of address. Background work uses
    /// [`NodeState::files`] instead, and simply tries again on its next run.
    pub session: Arc<Session>,
    /// Read-locked by a handover, which a change of role must not interrupt.
    pub role_lock: RwLock<()>,
    reloading: Mutex<()>,
    phase: watch::Sender<Phase>,
}

#[derive(Clone)]
pub enum Phase {
    In(Arc<RingRole>),
    /// The node is entering the ring anew.
    BetweenRoles,
    Stopped,
}

impl Running {
    pub fn new(state: Arc<NodeState>) -> Self {
        let reconnection = Arc::new(Reconnection::new(&state.endpoint));
        let files = Files::new(state.files.client().with_retries(reconnection.clone()));
        let session = Arc::new(Session::of_node(files, state.group.clone()));
        Self {
            state,
            reconnection,
            session,
            role_lock: RwLock::default(),
            reloading: Mutex::default(),
            phase: watch::Sender::new(Phase::BetweenRoles),
        }
    }

    pub fn set_phase(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    /// The node's role. This waits while the node is between two roles.
    pub async fn role(&self) -> Result<Arc<RingRole>> {
        let mut phases = self.phase.subscribe();
        match phases.wait_for(|phase| !matches!(phase, Phase::BetweenRoles)).await.as_deref() {
            Ok(Phase::In(role)) => Ok(role.clone()),
            _ => Err(Error::NotRunning),
        }
    }

    /// Runs `work` on the node's server. The work is cancelled if the node gives up its positions
    /// meanwhile.
    pub async fn with_server<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl FnOnce(Arc<Server>) -> F,
    ) -> Result<T> {
        let (role, mut phases) = (self.role().await?, self.phase.subscribe());
        let server = role.hosting().ok_or(Error::NoPosition)?.server.clone();
        let is_over = |phase: &Phase| !matches!(phase, Phase::In(now) if Arc::ptr_eq(now, &role));
        tokio::select! {
            done = work(server) => done,
            () = async { drop(phases.wait_for(is_over).await) } => Err(Error::NoPosition),
        }
    }

    /// Takes up the home's saved settings, as far as they [change in place](Settings::changes_in_place).
    pub async fn reload(&self) -> Result<()> {
        let state = &self.state;
        let _one_at_a_time = self.reloading.lock().await;
        let settings = Arc::new(state.home.run(|home| home.settings(&Settings::default())).await?);
        let before = state.settings.send_replace(settings.clone());
        self.apply_limits();
        let role = self.role().await?;
        let server = role.hosting().map(|hosting| hosting.server.clone());
        let (store, quota) = (state.store.clone(), settings.quota());
        offload(move || match server {
            Some(server) => server.set_quota(quota),
            None => store.set_quota(quota),
        })
        .await;
        if settings.label() != before.label() {
            roster::announce(state, &role).await;
        }
        match (before.maps_port(), settings.maps_port()) {
            (false, true) => state.port_mapper.update(&state.endpoint).await,
            (true, false) => state.port_mapper.turn_off(&state.endpoint).await,
            _ => {}
        }
        state.health.wake();
        Ok(())
    }

    /// Turns the rate limits on and off as the hours of the setting `limit-hours` begin and end.
    pub async fn follow_limit_hours(&self) -> Infallible {
        let mut applied = None;
        loop {
            let settings = self.state.settings();
            let limits = Some((settings.limit_up(), settings.limit_down()));
            if std::mem::replace(&mut applied, limits) != limits {
                self.apply_limits();
            }
            sleep(READ_CLOCK_EVERY).await;
        }
    }

    fn apply_limits(&self) {
        let (state, settings) = (&self.state, self.state.settings());
        state.endpoint.rate_limits().set(settings.limit_up(), settings.limit_down());
        state.files.client().note_limit_down(settings.limit_down());
    }

    pub async fn status(&self) -> Result<Status> {
        let (role, state) = (self.role().await?, &self.state);
        let (endpoint, node) = (&state.endpoint, role.node());
        let (host, relays) = (endpoint.local(), endpoint.relays());
        let activity = role.hosting().map(|hosting| hosting.server.activity()).unwrap_or_default();
        let reach = match node {
            Some(_) if !host.is_relayed() => Reach::Direct,
            Some(_) if !relays.is_empty() => Reach::Relayed,
            _ => Reach::None,
        };
        Ok(Status {
            health: state.health.verdict(),
            reach,
            relays: relays.iter().map(|relay| relay.id().to_string()).collect(),
            relayed_hosts: endpoint.reservations() as u64,
            relayed_bytes: endpoint.relayed_bytes(),
            dormant_positions: node.map_or(0, |node| node.dormant_positions() as u64),
            port_map_error: state.port_mapper.error(),
            role: if node.is_some() { Role::Member } else { Role::Client },
            addrs: host.addrs().to_vec(),
            http: state.http_url(),
            neighbours: node.map_or(0, |node| node.neighbours().len() as u64),
            sent_bytes: endpoint.sent_bytes(),
            received_bytes: endpoint.received_bytes(),
            served_bytes: activity.served_bytes,
            repaired_bytes: activity.repaired_bytes,
            pending_repairs: activity.pending_repairs + role.unspread_items(),
            unplaced_items: activity.unplaced_items,
            repair_stalled_seconds: activity.stalled_for.as_secs(),
            awaited_hosts: activity.awaited_hosts,
            damaged_items: activity.damaged_items,
            ..Status::of_store(host.id(), state.group.member_id(), &state.store).await
        })
    }
}
