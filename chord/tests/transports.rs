//! One suite for every transport, so that the simulated one stays true to the real one.

use std::{error::Error, sync::Arc, time::Duration};

use chordfs_chord::{
    CallError, Caller, Charter, Handler, Host, Identity, Membership, Message, Rejection, Service,
    Transport,
    p2p::{Endpoint, Options},
    sim::Network,
};
use chordfs_test_runtime::{async_test, simulated_test};
use futures::future::{BoxFuture, try_join_all};
use tokio::net::{TcpListener, TcpStream};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ECHO: Service = Service(16);
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers with who is calling, and the payloads.
struct Echo;

impl Handler for Echo {
    fn handle(
        &self,
        caller: Caller,
        request: Message,
    ) -> BoxFuture<'_, std::result::Result<Message, Rejection>> {
        Box::pin(async move {
            request.head::<u8>()?;
            Ok(Message::with_payloads(&(caller.peer, caller.is_member), request.payloads))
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
        (ECHO, carrying(0, Message::MAX_LEN), Rejection::TooLarge),
        (Service(17), Message::new(&0u8), Rejection::Unavailable),
    ] {
        assert_eq!(
            member.call(&host, service, request, CALL_TIMEOUT).await.err(),
            Some(CallError::Rejected(rejection))
        );
    }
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
    // The sockets stay open after each call, and nothing more passes between them.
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
