//! One suite that runs on every transport, so that the simulated transport keeps behaving like the
//! real one.

use std::{error::Error, sync::Arc, time::Duration};

use chordfs_chord::{
    CallError, Caller, Capabilities, Charter, Handler, Host, Identity, Membership, Message, PeerId,
    Protocol, Rejection, Service, Transport,
    p2p::{Endpoint, Options},
    sim::Network,
};
use chordfs_test_runtime::{async_test, simulated_test};
use futures::future::{BoxFuture, try_join_all};
use serde::{Serialize, Serializer};
use tokio::net::{TcpListener, TcpStream};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ECHO: Service = Service(16);
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers with who is calling, and the payloads.
struct Echo;

/// Asks [`Echo`] for a reply that cannot be encoded.
const REPLY_UNENCODABLE: u8 = 1;

struct Unencodable;

impl Serialize for Unencodable {
    fn serialize<S: Serializer>(&self, _: S) -> std::result::Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("it refuses"))
    }
}

/// Whether `host` sees a call from `caller` as using `Protocol::V2` and the current capabilities.
async fn is_current(caller: &dyn Transport, host: &Host) -> Result<bool> {
    let reply = caller.call(host, ECHO, Message::new(&0u8), CALL_TIMEOUT).await?;
    let (_, _, is_v2, uses_relays): (PeerId, bool, bool, bool) = reply.head()?;
    assert_eq!(is_v2, uses_relays);
    Ok(is_v2)
}

impl Handler for Echo {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, std::result::Result<Message, Rejection>> {
        Box::pin(async move {
            if request.head::<u8>()? == REPLY_UNENCODABLE {
                return Ok(Message::new(&Unencodable));
            }
            Ok(Message::with_payloads(
                &(
                    caller.peer,
                    caller.is_member,
                    caller.protocol == Protocol::V2,
                    caller.capabilities.contains(Capabilities::RELAYS),
                ),
                request.payloads,
            ))
        })
    }
}

async fn suite([server, member, stranger]: [Arc<dyn Transport>; 3]) -> Result<()> {
    let echo: Arc<dyn Handler> = Arc::new(Echo);
    server.serve(ECHO, Arc::downgrade(&echo));
    let host = member.discover(&server.local().addrs()[0]).await?;
    assert_eq!(host.id(), server.local().id());
    for (caller, is_member) in [(&member, true), (&stranger, false), (&server, true)] {
        let reply = caller.call(&host, ECHO, Message::new(&0u8), CALL_TIMEOUT).await?;
        assert_eq!(reply.head::<(_, _)>().ok(), Some((caller.local().id(), is_member)));
    }

    let carrying = |byte: u8, len| Message::with_payloads(&0u8, vec![vec![byte; len].into()]);
    let burst =
        (0..200).map(|byte| member.call(&host, ECHO, carrying(byte, 100_000), CALL_TIMEOUT));
    let replies = try_join_all(burst).await?;
    assert!(
        (0..).zip(replies).all(|(byte, reply)| reply.payloads == carrying(byte, 100_000).payloads)
    );

    for (service, request, rejection) in [
        (ECHO, Message::new(&()), Rejection::Malformed),
        (ECHO, Message::new(&REPLY_UNENCODABLE), Rejection::Unavailable),
        (ECHO, carrying(0, Message::MAX_LEN), Rejection::TooLarge),
        (Service(17), Message::new(&0u8), Rejection::Unavailable),
    ] {
        assert_eq!(
            member.call(&host, service, request, CALL_TIMEOUT).await.err(),
            Some(CallError::Rejected(rejection))
        );
    }
    let unsent = member.call(&host, ECHO, Message::new(&Unencodable), CALL_TIMEOUT).await;
    assert!(matches!(unsent, Err(CallError::Unencodable(_))), "{unsent:?}");

    // Over QUIC the first calls may go out before the host's identify message has arrived.
    let becomes_current = async {
        while !is_current(&*member, &host).await? {}
        Result::Ok(())
    };
    tokio::time::timeout(CALL_TIMEOUT, becomes_current).await??;
    Ok(())
}

async fn real(listen: &str) -> Result<[Arc<dyn Transport>; 3]> {
    let ring = Membership::generate(Charter { replicas: 3, private: false })?;
    let mut server = Options::new(Identity::generate()?, Some(ring.clone()));
    server.listen = vec![listen.parse()?];
    Ok([
        Endpoint::start(server).await?,
        Endpoint::start(Options::new(Identity::generate()?, Some(ring))).await?,
        Endpoint::start(Options::new(Identity::generate()?, None)).await?,
    ])
}

#[simulated_test]
async fn simulated() -> Result<()> {
    let network = Network::new(1);
    suite([network.add_member(), network.add_member(), network.add_stranger()]).await
}

#[async_test]
async fn tcp() -> Result<()> {
    suite(real("/ip4/127.0.0.1/tcp/0").await?).await
}

#[async_test]
async fn quic() -> Result<()> {
    suite(real("/ip4/127.0.0.1/udp/0/quic-v1").await?).await
}

#[async_test]
async fn over_tcp_the_very_first_call_is_in_todays_protocol() -> Result<()> {
    let [server, member, stranger] = real("/ip4/127.0.0.1/tcp/0").await?;
    let echo: Arc<dyn Handler> = Arc::new(Echo);
    server.serve(ECHO, Arc::downgrade(&echo));
    for caller in [member, stranger] {
        assert!(is_current(&*caller, &server.local()).await?);
    }
    Ok(())
}

#[simulated_test]
#[should_panic(expected = "planted")]
async fn a_panic_in_a_simulated_handler_is_no_time_out() {
    struct Panics;
    impl Handler for Panics {
        fn handle(
            &self,
            _: Caller,
            _: Message,
        ) -> BoxFuture<'_, std::result::Result<Message, Rejection>> {
            Box::pin(async {
                tokio::task::yield_now().await;
                panic!("planted")
            })
        }
    }
    let (network, handler): (_, Arc<dyn Handler>) = (Network::new(1), Arc::new(Panics));
    let (server, caller) = (network.add_member(), network.add_member());
    server.serve(ECHO, Arc::downgrade(&handler));
    drop(caller.call(&server.local(), ECHO, Message::new(&()), CALL_TIMEOUT).await);
}

#[async_test]
async fn a_quiet_connection_that_the_network_has_forgotten_is_replaced() -> Result<()> {
    const SHORT_TIMEOUT: Duration = Duration::from_secs(8);
    let [server, member, _] = real("127.0.0.1:0").await?;
    let echo: Arc<dyn Handler> = Arc::new(Echo);
    server.serve(ECHO, Arc::downgrade(&echo));
    let (nat, behind) =
        (TcpListener::bind("127.0.0.1:0").await?, server.local().addrs()[0].to_string());
    let host = Host::new(
        server.local().id(),
        vec![format!("/ip4/127.0.0.1/tcp/{}", nat.local_addr()?.port()).parse()?],
    );
    // Like a NAT that has forgotten a connection, the proxy keeps its sockets open after each call
    // but forwards nothing more between them.
    let mut forgotten = Vec::new();
    for quiet in [SHORT_TIMEOUT, Duration::ZERO] {
        let relay = async {
            forgotten.push((nat.accept().await?.0, TcpStream::connect(&behind).await?));
            let (near, far) = forgotten.last_mut().ok_or("no sockets")?;
            Result::Ok(tokio::io::copy_bidirectional(near, far).await?)
        };
        tokio::select! {
            reply = member.call(&host, ECHO, Message::new(&0u8), SHORT_TIMEOUT) => drop(reply?),
            ended = relay => panic!("the relay ended: {ended:?}"),
        }
        tokio::time::sleep(quiet).await;
    }
    assert_eq!(forgotten.len(), 2);
    Ok(())
}
