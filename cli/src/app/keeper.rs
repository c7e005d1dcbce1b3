//! Starting, stopping and restarting the node inside the app's process.

use std::{convert::Infallible, time::Duration};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::sleep,
};

use crate::{
    Client, Effect, Error, ErrorKind, Home, Monitor, Node, NodeOptions, Result, Settings, http,
    text::report,
};

const LOOK_EVERY: Duration = Duration::from_secs(2);

/// What the home's node is doing.
#[derive(Clone, Debug)]
pub enum Phase {
    /// The home has no ring yet.
    New,
    Starting,
    Running(Monitor),
    /// Another process runs the node.
    Elsewhere,
    /// With the cause, unless the node was told to stop.
    Stopped(Option<String>),
}

pub struct Keeper {
    home: Home,
    node: Option<Node>,
    /// Whether the process exists for its node alone.
    ends_with_node: bool,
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
    /// Stops the node until the sender in the reply is dropped.
    Halt(oneshot::Sender<Result<oneshot::Sender<Infallible>>>),
}

impl Keeper {
    pub fn new(home: &Home, node: Option<Node>) -> (Self, KeeperHandle) {
        let phase = watch::Sender::new(
            node.as_ref().map_or(Phase::Starting, |node| Phase::Running(node.monitor().clone())),
        );
        let (sender, orders) = mpsc::channel(1);
        let handle = KeeperHandle { home: home.clone(), phase: phase.subscribe(), orders: sender };
        (Self { home: home.clone(), ends_with_node: node.is_some(), node, phase, orders }, handle)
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
                None if self.ends_with_node => {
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
                Err(ended) if self.ends_with_node => return ended,
                Err(ended) => {
                    self.stop_node().await;
                    self.phase
                        .send_replace(Phase::Stopped(ended.err().map(|error| report(&error))));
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
                    self.ends_with_node = false;
                    self.resume().await;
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
        self.phase.send_replace(Phase::Running(node.monitor().clone()));
        Ok(())
    }

    /// Starts the node as the home has it, if the home has a ring.
    async fn resume(&mut self) {
        let phase = match self.home.run(Home::membership).await {
            Ok(None) => Phase::New,
            _ => match self.start(NodeOptions::default()).await {
                Ok(()) => return,
                Err(Error::AlreadyRunning(_)) => Phase::Elsewhere,
                Err(error) => Phase::Stopped(Some(report(&error))),
            },
        };
        self.phase.send_replace(phase);
    }

    /// Notices what commands have done to the home. A node that has stopped elsewhere is not started here, because
    /// whoever ran it may be about to start it again.
    async fn look_around(&self) {
        let is_running = self.home.has_running_node().await;
        let has_ring = !matches!(self.home.run(Home::membership).await, Ok(None));
        self.phase.send_if_modified(|phase| {
            *phase = match (&phase, is_running) {
                (Phase::New | Phase::Stopped(_), true) => Phase::Elsewhere,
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
