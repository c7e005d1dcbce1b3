//! A circuit closes with the relay connection that carries it, so that its calls do not hang.

use std::{error::Error, sync::Arc, time::Duration};

use chordfs_chord::{
    Caller, Charter, Handler, Host, Identity, Membership, Message, Rejection, Service, Transport,
    p2p::{Endpoint, Options},
};
use chordfs_test_runtime::async_test;
use futures::future::BoxFuture;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::Notify,
    time::timeout,
};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const SERVICE: Service = Service(16);
/// The calls are given far longer than the tests, so only a closed circuit can end them in time.
const CALL_TIMEOUT: Duration = Duration::from_secs(3600);
const DEADLINE: Duration = Duration::from_secs(120);

/// Takes calls, and never answers.
#[derive(Default)]
struct Mute {
    called: Notify,
}

impl Handler for Mute {
    fn handle(
        &self,
        _: Caller,
        _: Message,
    ) -> BoxFuture<'_, std::result::Result<Message, Rejection>> {
        self.called.notify_one();
        Box::pin(std::future::pending())
    }
}

struct Scene {
    relay: Arc<Endpoint>,
    /// A host that can be reached only through `relay`.
    hidden: Arc<Endpoint>,
    caller: Arc<Endpoint>,
    mute: Arc<Mute>,
}

impl Scene {
    async fn new() -> Result<Self> {
        let ring = Membership::generate(Charter::default())?;
        let member = || Result::Ok(Options::new(Identity::generate()?, Some(ring.clone())));
        let (mut relay, mut hidden) = (member()?, member()?);
        (relay.listen, relay.is_relay) = (vec!["/ip4/127.0.0.1/tcp/0".parse()?], true);
        // Nothing listens at the address that it announces.
        (hidden.listen, hidden.announce) = (relay.listen.clone(), vec!["127.0.0.1:1".parse()?]);
        let (relay, hidden) = (Endpoint::start(relay).await?, Endpoint::start(hidden).await?);
        hidden.note_undialable();
        hidden.choose_relays(&[relay.local()]).await;
        hidden.refresh_addrs();
        assert_eq!(relay.reservations(), 1);
        let mute = Arc::new(Mute::default());
        hidden.serve(SERVICE, Arc::downgrade(&mute) as _);
        Ok(Self { relay, hidden, caller: Endpoint::start(member()?).await?, mute })
    }

    /// Calls `host`, and requires that the call fails once `fault` has happened.
    async fn expect_failure(&self, host: &Host, fault: impl Future<Output = Result>) -> Result {
        let mut call = self.caller.call(host, SERVICE, Message::new(&()), CALL_TIMEOUT);
        tokio::select! {
            ended = &mut call => panic!("the call ended before the fault: {ended:?}"),
            done = timeout(DEADLINE, fault) => done??,
        }
        assert!(timeout(DEADLINE, call).await?.is_err());
        Ok(())
    }
}

#[async_test]
async fn a_call_ends_when_its_caller_gives_up_a_relay_that_has_gone_silent() -> Result {
    let (scene, router) = (Scene::new().await?, TcpListener::bind("127.0.0.1:0").await?);
    let (port, relay) = (router.local_addr()?.port(), scene.relay.local());
    let circuit = format!("/ip4/127.0.0.1/tcp/{port}/p2p/{}/p2p-circuit", relay.id());
    let host = Host::new(scene.hidden.local().id(), vec![circuit.parse()?]);
    // The sockets stay open after the call has arrived, but nothing more passes between them.
    let mut sockets = None;
    let fall_silent = async {
        let relay_port =
            relay.addrs()[0].to_string().rsplit('/').next().ok_or("no port")?.parse()?;
        let far = TcpStream::connect(("127.0.0.1", relay_port)).await?;
        let (near, far) = sockets.insert((router.accept().await?.0, far));
        tokio::select! {
            ended = copy_bidirectional(near, far) => panic!("the relay hung up: {ended:?}"),
            () = scene.mute.called.notified() => Ok(()),
        }
    };
    scene.expect_failure(&host, fall_silent).await
}

#[async_test]
async fn a_call_ends_when_its_host_gives_up_the_relay() -> Result {
    let scene = Scene::new().await?;
    let give_up = async {
        scene.mute.called.notified().await;
        scene.hidden.note_dialable();
        Ok(())
    };
    scene.expect_failure(&scene.hidden.local(), give_up).await
}
