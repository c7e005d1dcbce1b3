//! A running node. [`Node`] is the handle, and one task (`supervisor`) runs everything behind it.

mod absentees;
mod alarm;
mod catalogue;
mod control;
mod describe;
mod dial_back;
mod discovery;
mod duplicate;
mod entering;
mod healing;
mod health;
mod hook;
mod mirror;
mod monitor;
mod options;
mod port_map;
mod reconnect;
mod renewal;
mod role;
mod roster;
mod running;
mod spreading;
mod state;
mod supervisor;
mod watching;

use std::sync::Arc;

use chordfs_chord::{Host, Transport};
use tokio::{
    net::TcpListener,
    sync::{oneshot, watch},
    task::JoinHandle,
};

use self::{role::RingRole, running::Running, state::NodeState, supervisor::Supervisor};
use crate::{
    client::Client,
    error::Result,
    home::{Home, sockets},
    session::joining::{self, blame_invite, check_is_admitted, explain_refusal, explain_silence},
};

pub use self::{
    monitor::{Copies, Monitor},
    options::NodeOptions,
};
pub(crate) use self::{port_map::PortMapper, state::every_interface};

/// The running node of a home. It stores and repairs its share of the ring's data, renews what the
/// home publishes, keeps the home's mirrors, and tells the ring when the machine's addresses
/// change.
///
/// Dropping the handle stops the node in the background. [`stop`](Self::stop) also waits until the
/// node has stopped.
#[derive(Debug)]
pub struct Node {
    host: Host,
    is_alone: bool,
    monitor: Monitor,
    http: Option<TcpListener>,
    /// Dropped to stop the supervisor.
    keep_running: oneshot::Sender<()>,
    supervisor: JoinHandle<()>,
}

impl Node {
    /// Starts the node of `home`, and returns once it is serving. The node joins the ring of the
    /// invite in `options`, or else the home's own ring. If there is neither, it founds a new ring.
    ///
    /// # Errors
    /// [`Error::AlreadyRunning`](crate::Error::AlreadyRunning) if the home's node already runs,
    /// [`Error::Network`](crate::Error::Network) if a port is taken, and an error of the kind
    /// `Unreachable` if none of the hosts in a new invite answers.
    pub async fn start(home: &Home, options: NodeOptions) -> Result<Self> {
        let mut entries = options.entries();
        let accepted = match &options.invite {
            Some(invitation) => {
                entries = joining::entries(home, invitation, entries).await;
                Some(joining::accept(home, invitation, &entries).await?)
            }
            None => None,
        };
        let lock = home.run(Home::lock).await?;
        let (state, http) = NodeState::open(home, &options, accepted).await?;
        let state = Arc::new(state);
        let enter = async {
            duplicate::check_at_start(&state).await?;
            if state.settings().maps_port() {
                state.port_mapper.update(&state.endpoint).await;
            }
            let role = RingRole::first(&state, &entries).await;
            let role = role.map_err(|error| match explain_refusal(error, &state.group) {
                error if options.invite.is_some() => blame_invite(error, &entries),
                error => explain_silence(error, "invite", &entries),
            })?;
            roster::announce(&state, &role).await;
            state.save_settings(options.settings).await?;
            let is_alone = home.run(Home::peers).await?.hosts.is_empty();
            Result::<_>::Ok((role, is_alone, sockets::listen(home, sockets::CONTROL_SOCKET).await?))
        };
        let (role, is_alone, control) = match enter.await {
            Ok(entered) => entered,
            Err(error) => {
                state.close().await;
                return Err(error);
            }
        };
        let host = state.endpoint.local();
        let (keep_running, stop) = oneshot::channel();
        let (running, alive) = (Arc::new(Running::new(state)), watch::Sender::new(()));
        let monitor = Monitor::new(&running, alive.subscribe());
        let supervisor = tokio::spawn(Supervisor { running, control, lock, alive }.run(role, stop));
        Ok(Self { host, is_alone, monitor, http, keep_running, supervisor })
    }

    /// The node's id, and the addresses that it had when it started.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Whether the node knew no other member when it started.
    pub fn started_alone(&self) -> bool {
        self.is_alone
    }

    /// A client of the node's home. It reaches the ring through this node as a command would, and
    /// keeps working after the node has stopped. [`Monitor::client`] gives a client that shares the
    /// node's connection.
    pub fn client(&self) -> Client {
        Client::new(self.monitor.home())
    }

    /// A read-only view of the node, for dashboards and gateways.
    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// The listener on the port of the `http` setting, if [`NodeOptions::binds_http`] asked for it.
    #[cfg_attr(not(feature = "http"), expect(dead_code, reason = "only HTTP uses it"))]
    pub(crate) fn http_listener(&self) -> Option<&TcpListener> {
        self.http.as_ref()
    }

    /// Resolves if the node stops by itself, as it does after [`Client::leave`] and `chordfs stop`.
    ///
    /// # Errors
    /// [`Error::Expelled`](crate::Error::Expelled) or [`Error::Unlisted`](crate::Error::Unlisted),
    /// if the node stopped because its home has ceased to be a member.
    pub async fn stopped(&self) -> Result<()> {
        self.monitor.stopped().await;
        check_is_admitted(self.monitor.group())
    }

    /// Stops the node, and returns once another node can start on the same home. The blocks stay in
    /// the home's store, and the ring waits a while for the node to return.
    pub async fn stop(self) {
        drop(self.keep_running);
        if let Err(error) = self.supervisor.await
            && let Ok(panic) = error.try_into_panic()
        {
            std::panic::resume_unwind(panic);
        }
    }
}
