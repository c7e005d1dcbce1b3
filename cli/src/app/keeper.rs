//! Starting, stopping and restarting the node inside the app's process.

use std::{
    convert::Infallible,
    time::{Duration, SystemTime},
};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{Instant, sleep},
};

use crate::{
    Client, Effect, Error, ErrorKind, Home, Monitor, Node, NodeOptions, Result, Settings, http,
    text::report,
};

const LOOK_EVERY: Duration = Duration::from_secs(2);
/// How long a service waits before it starts a node again that could not start.
const RETRY_AFTER: Duration = Duration::from_secs(20);

/// What the home's node is doing.
#[derive(Clone, Debug)]
pub enum Phase {
    /// The home has no ring yet.
    New,
    Starting,
    Running(Monitor),
    /// The node and the transfers rest, until this time if there is one.
    Paused(Option<SystemTime>),
    /// Another process runs the node.
    Elsewhere,
    /// With the cause, unless the node was told to stop.
    Stopped(Option<String>),
}

/// What the process is there for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It ends when its node does.
    Node,
    /// It starts a stopped node only when it is told to.
    App,
    /// It starts the node whenever the home has a ring and no node runs.
    Service,
}

pub struct Keeper {
    home: Home,
    node: Option<Node>,
    purpose: Purpose,
    /// When a service may next start the node. `None` once the node has ended by itself, as after leaving its ring.
    next_start: Option<Instant>,
    /// The cause of the last failed start, which is logged only once.
    last_failure: Option<String>,
    phase: watch::Sender<Phase>,
    orders: mpsc::Receiver<Order>,
}

#[derive(Clone)]
pub struct KeeperHandle {
    home: Home,
    phase: watch::Receiver<Phase>,
    orders: mpsc::Sender<Order>,
}

enum Order {
    Start(Box<NodeOptions>, oneshot::Sender<Result<()>>),
    Set(String, Vec<String>, oneshot::Sender<Result<Effect>>),
    Pause(Option<SystemTime>, oneshot::Sender<Result<()>>),
    Resume(oneshot::Sender<Result<()>>),
    /// Stops the node until the sender in the reply is dropped.
    Halt(oneshot::Sender<Result<oneshot::Sender<Infallible>>>),
}

impl Phase {
    /// Whether transfers may run.
    pub fn is_ready(&self) -> bool {
        !matches!(self, Self::Starting | Self::Paused(_))
    }
}

impl Keeper {
    pub fn new(home: &Home, node: Option<Node>, purpose: Purpose) -> (Self, KeeperHandle) {
        let phase = watch::Sender::new(
            node.as_ref().map_or(Phase::Starting, |node| Phase::Running(node.monitor().clone())),
        );
        let (sender, orders) = mpsc::channel(1);
        let handle = KeeperHandle { home: home.clone(), phase: phase.subscribe(), orders: sender };
        let (home, next_start) = (home.clone(), Some(Instant::now()));
        (Self { home, node, purpose, next_start, last_failure: None, phase, orders }, handle)
    }

    pub async fn run(&mut self) -> Result<()> {
        if self.node.is_none() {
            self.resume().await;
        }
        loop {
            let order = match &self.node {
                Some(node) => tokio::select! {
                    never = http::serve(node) => match never {},
                    ended = node.stopped() => Err(ended),
                    Some(order) = self.orders.recv() => Ok(order),
                },
                None if self.purpose == Purpose::Node && !self.is_paused() => {
                    let Phase::Stopped(Some(message)) = self.phase.borrow().clone() else {
                        return Ok(());
                    };
                    return Err(Error::InNode { kind: ErrorKind::Failed, message });
                }
                None => tokio::select! {
                    Some(order) = self.orders.recv() => Ok(order),
                    () = sleep(LOOK_EVERY) => {
                        self.look_around().await;
                        continue;
                    }
                },
            };
            match order {
                Err(ended) if self.purpose == Purpose::Node => return ended,
                Err(ended) => {
                    self.stop_node().await;
                    tracing::info!("the node has ended, and stays off until it is told to start");
                    self.next_start = None;
                    self.note_stop(ended.err());
                }
                Ok(Order::Start(options, reply)) => {
                    let started = self.start(*options).await;
                    if started.is_err() {
                        self.resume().await;
                    }
                    drop(reply.send(started));
                }
                Ok(Order::Halt(reply)) => {
                    self.stop_node().await;
                    let (guard, released) = oneshot::channel();
                    drop(reply.send(Ok(guard)));
                    let Err(_dropped) = released.await;
                    // The home may have no ring now, and the app must stay to give it one.
                    if self.purpose == Purpose::Node {
                        self.purpose = Purpose::App;
                    }
                    self.resume().await;
                }
                Ok(Order::Pause(until, reply)) => drop(reply.send(self.pause(until).await)),
                Ok(Order::Resume(reply)) => {
                    if self.node.is_none() {
                        self.resume().await;
                    }
                    let cause = match self.phase.borrow().clone() {
                        Phase::Stopped(cause) => cause,
                        _ => None,
                    };
                    let failed = |message| Err(Error::InNode { kind: ErrorKind::Failed, message });
                    drop(reply.send(cause.map_or(Ok(()), failed)));
                }
                Ok(Order::Set(name, values, reply)) => {
                    drop(reply.send(self.restart_with(&name, &values).await))
                }
            }
        }
    }

    pub async fn stop(mut self) {
        self.stop_node().await;
    }

    async fn pause(&mut self, until: Option<SystemTime>) -> Result<()> {
        if self.node.is_none() && self.home.has_running_node().await {
            return Err(Error::CannotPause);
        }
        self.stop_node().await;
        self.phase.send_replace(Phase::Paused(until));
        tracing::info!("paused");
        Ok(())
    }

    fn is_paused(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Paused(_))
    }

    fn note_stop(&mut self, error: Option<Error>) {
        let cause = error.map(|error| report(&error));
        if self.purpose == Purpose::Service && cause != self.last_failure {
            cause.iter().for_each(|cause| tracing::warn!("the node is not running: {cause}"));
        }
        self.last_failure.clone_from(&cause);
        self.phase.send_replace(Phase::Stopped(cause));
    }

    async fn stop_node(&mut self) {
        self.phase.send_replace(Phase::Starting);
        if let Some(node) = self.node.take() {
            node.stop().await;
        }
    }

    /// After a failure, the caller must [`resume`](Self::resume).
    async fn start(&mut self, mut options: NodeOptions) -> Result<()> {
        self.stop_node().await;
        options.binds_http = true;
        let node = self.node.insert(Box::pin(Node::start(&self.home, options)).await?);
        tracing::info!("{} is serving", node.host().id());
        self.phase.send_replace(Phase::Running(node.monitor().clone()));
        self.last_failure = None;
        Ok(())
    }

    /// Starts the node as the home has it, if the home has a ring.
    async fn resume(&mut self) {
        self.next_start = Some(Instant::now());
        let phase = match self.home.run(Home::membership).await {
            Ok(None) => Phase::New,
            _ => match self.start(NodeOptions::default()).await {
                Ok(()) => return,
                Err(Error::AlreadyRunning(_)) => Phase::Elsewhere,
                Err(error) => {
                    self.next_start = Some(Instant::now() + RETRY_AFTER);
                    return self.note_stop(Some(error));
                }
            },
        };
        self.phase.send_replace(phase);
    }

    /// Notices the end of a pause, and what commands have done to the home. Only a service starts a node that has stopped
    /// elsewhere, because whoever ran it may be about to start it again.
    async fn look_around(&mut self) {
        let is_running = self.home.has_running_node().await;
        let has_ring = !matches!(self.home.run(Home::membership).await, Ok(None));
        let is_due = match *self.phase.borrow() {
            // This is the clock on the wall, which also runs while the machine sleeps.
            Phase::Paused(until) => until.is_some_and(|until| until <= SystemTime::now()),
            _ => {
                self.purpose == Purpose::Service
                    && has_ring
                    && self.next_start.is_some_and(|time| time <= Instant::now())
            }
        };
        if is_due && !is_running {
            return self.resume().await;
        }
        self.phase.send_if_modified(|phase| {
            *phase = match (&phase, is_running) {
                (Phase::New | Phase::Stopped(_) | Phase::Paused(_), true) => Phase::Elsewhere,
                (Phase::Elsewhere, false) => Phase::Stopped(None),
                (Phase::New, false) if has_ring => Phase::Stopped(None),
                _ => return false,
            };
            true
        });
    }

    /// Changes a setting that needs a new start of the node, and takes the change back if that start fails.
    async fn restart_with(&mut self, name: &str, values: &[String]) -> Result<Effect> {
        let client = Client::new(&self.home);
        let before = client.settings().await?.as_written().remove(name).unwrap_or_default();
        let effect = client.set(name, values).await?;
        if self.node.is_none() {
            return Ok(effect);
        }
        let Err(error) = self.start(NodeOptions::default()).await else { return Ok(Effect::Now) };
        let undone = client.set(name, &before).await;
        self.resume().await;
        undone.and(Err(Error::SettingUndone(report(&error))))
    }
}

impl KeeperHandle {
    pub fn phase(&self) -> Phase {
        self.phase.borrow().clone()
    }

    pub fn phases(&self) -> watch::Receiver<Phase> {
        self.phase.clone()
    }

    /// A client that uses the node's connection, if the node runs in this process. This waits while the node starts.
    pub async fn client(&self) -> Client {
        match self.phases().wait_for(|phase| !matches!(phase, Phase::Starting)).await.as_deref() {
            Ok(Phase::Running(monitor)) => monitor.client(),
            _ => Client::new(&self.home),
        }
    }

    /// Starts the node with `options`, in place of the one that runs here. That one runs again after a failure.
    pub async fn start(&self, options: NodeOptions) -> Result<()> {
        self.order(|reply| Order::Start(options.into(), reply)).await
    }

    /// Does `work` while no node runs here, and then starts the node as the home has it.
    pub async fn without_node<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let guard = self.order(Order::Halt).await?;
        let outcome = work.await;
        drop(guard);
        self.client().await;
        outcome
    }

    /// Stops the node and holds the transfers back, for `time` or until [`resume`](Self::resume).
    pub async fn pause(&self, time: Option<Duration>) -> Result<()> {
        let until = time.and_then(|time| SystemTime::now().checked_add(time));
        self.order(|reply| Order::Pause(until, reply)).await
    }

    /// Starts the node as the home has it, unless it runs.
    pub async fn resume(&self) -> Result<()> {
        self.order(Order::Resume).await
    }

    pub async fn set(&self, name: String, values: Vec<String>) -> Result<Effect> {
        match Settings::changes_in_place(&name) {
            true => self.client().await.set(&name, &values).await,
            false => self.order(|reply| Order::Set(name, values, reply)).await,
        }
    }

    async fn order<T>(&self, order: impl FnOnce(oneshot::Sender<Result<T>>) -> Order) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        self.orders.send(order(reply)).await.or(Err(Error::NotRunning))?;
        outcome.await.or(Err(Error::NotRunning))?
    }
}
