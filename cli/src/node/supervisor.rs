//! The task behind a node. It runs the workers and one role after another, and shuts down in order.

use std::{convert::Infallible, fs::File, sync::Arc, time::Duration};

use chordfs_platform::ipc::LocalListener;
use tokio::{
    sync::{oneshot, watch},
    time::sleep,
};

use super::{
    alarm, catalogue, control, healing,
    role::RingRole,
    roster,
    running::{Phase, Running},
    watching,
};
use crate::text::report;

const REJOIN_EVERY: Duration = Duration::from_secs(5);

pub struct Supervisor {
    pub running: Arc<Running>,
    pub control: LocalListener,
    /// The home's lock.
    pub lock: File,
    /// Dropped once the node has stopped, which its monitors notice.
    pub alive: watch::Sender<()>,
}

impl Supervisor {
    /// Serves until the sender of `stop` is dropped, the node is told to stop or has left the ring, or its home
    /// has lost its membership.
    pub async fn run(self, first: RingRole, stop: oneshot::Receiver<()>) {
        let Self { running, control, lock, alive } = self;
        let (state, mut role) = (&running.state, Some(Arc::new(first)));
        tokio::select! {
            _ = stop => {}
            () = state.must_stop.notified() => {}
            () = roster::until_out(state) => {}
            never = take_roles(&running, &mut role) => match never {},
            never = control::serve(&control, &running) => match never {},
            never = state.renewals.run(&state.files, &state.home, &state.membership) => match never {},
            never = catalogue::follow(state) => match never {},
            never = healing::run(state) => match never {},
            never = state.health.run(&running) => match never {},
            never = alarm::run(state) => match never {},
            never = running.follow_limit_hours() => match never {},
            never = watching::run(&running) => match never {},
            never = state.port_mapper.run_while(&state.endpoint, || state.settings().maps_port()) => match never {},
        }
        running.set_phase(Phase::Stopped);
        if let Some(role) = role {
            role.end().await;
        }
        drop(control);
        state.close().await;
        // Drop in this order, so that a caller who waits for the home's lock or for the node to
        // stop finds all other resources already released.
        drop(running);
        drop(lock);
        drop(alive);
    }
}

/// Runs the role in `current`, and replaces it whenever the node has to change its role. The caller
/// must end the last role.
async fn take_roles(running: &Running, current: &mut Option<Arc<RingRole>>) -> Infallible {
    let Running { state, reconnection, .. } = running;
    loop {
        let Some(role) = current.clone() else {
            match RingRole::resume(state).await {
                Ok(role) => *current = Some(Arc::new(role)),
                Err(error) => {
                    tracing::warn!("cannot rejoin yet: {}", report(&error));
                    sleep(REJOIN_EVERY).await;
                }
            }
            continue;
        };
        running.set_phase(Phase::In(role.clone()));
        state.health.wake();
        state.renewals.wake();
        let next = role.run(state, reconnection).await;
        reconnection.begin();
        let _no_handover = running.role_lock.write().await;
        running.set_phase(Phase::BetweenRoles);
        role.end().await;
        *current = next.map(Arc::new);
    }
}
