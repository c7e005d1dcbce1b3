//! Tests against fake peers on loopback that lie, stall and flood.

use std::{fs, sync::Arc, time::Duration};

use anyhow::Result;
use chordfs_blockstore::{BlockHash, MemoryDisk, SERVICE, Server, Settings, Store};
use chordfs_chord::{
    Caller, Config, Host, Identity, Invite, Memory, Message, Rejection, RingNode, Service,
    Transport,
    p2p::{Endpoint, Options},
};
use chordfs_test_runtime::Runtime;
use chordfs_tests::{
    bare::{self, Connection},
    cmd,
    intercept::{Intercepted, Interceptor, Next, Reply},
    lab::{Home, Lab, field, own_loopback},
    raise_file_limit,
};
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, TryStreamExt};
use tokio::time::timeout;

const PROTOCOL: &str = "/chordfs/1";
const RING: Service = Service(0);
const STRANGERS_HELLO: [u8; 33] = [0; 33];

/// How a member misbehaves towards strangers, while it behaves correctly towards other members.
#[derive(Clone, Copy, Debug)]
enum Vice {
    WrongBytes,
    Stalls,
    /// "Every key is mine, and I am the whole ring."
    ClaimsEverything,
    /// Makes the same claim under the id of another peer.
    ClaimsAnothersPosition,
    LeadsNowhere,
}

/// Falsifies the replies of a host according to a `Vice`.
struct Crooked(Vice, Host);

/// An encodable view of a position of `host` that has no successors. If `wraps` is set, the
/// successor list wraps around, which means that the host is alone in its ring.
fn view(host: &Host, wraps: bool) -> impl serde::Serialize {
    ((host, 0u16), None::<()>, (Vec::<Host>::new(), Vec::<()>::new(), wraps), 0u32)
}

/// The answer to a lookup from a `host` that is alone.
fn alone(host: &Host) -> Message {
    Message::new(&(0u8, view(host, true)))
}

impl Interceptor for Crooked {
    fn incoming<'a>(
        &'a self,
        caller: Caller,
        service: Service,
        request: Message,
        next: Next<'a, Rejection>,
    ) -> Reply<'a, Rejection> {
        Box::pin(async move {
            let mut reply = next(request.clone()).await?;
            let is_ring_request =
                |variant: u8| service == RING && request.head().ok() == Some(variant);
            let (is_lookup, is_greeting) = (is_ring_request(0), is_ring_request(7));
            match self.0 {
                _ if caller.is_member => {}
                Vice::ClaimsEverything if is_greeting => reply = Message::new(&view(&self.1, true)),
                // Send a successor list that does not cover the ring, so that the reader has to
                // look keys up.
                Vice::ClaimsAnothersPosition | Vice::LeadsNowhere if is_greeting => {
                    reply = Message::new(&view(&self.1, false));
                }
                Vice::WrongBytes => {
                    reply.payloads.iter_mut().for_each(|bytes| *bytes = vec![7; bytes.len()].into())
                }
                Vice::Stalls if service == SERVICE => std::future::pending().await,
                Vice::ClaimsEverything if is_lookup => reply = alone(&self.1),
                Vice::ClaimsAnothersPosition if is_lookup => {
                    reply = alone(&Host::new(
                        Identity::from_secret([1; 32]).peer_id(),
                        self.1.addrs().to_vec(),
                    ));
                }
                Vice::LeadsNowhere if is_lookup => reply = Message::new(&(1u8, [0u8; 2], true)),
                _ => {}
            }
            Ok(reply)
        })
    }
}

async fn member_endpoint(invite: &Invite) -> Result<Arc<Endpoint>> {
    let mut options = Options::new(Identity::generate()?, Some(invite.membership.clone()));
    options.listen = vec![own_loopback().parse()?];
    Ok(Endpoint::start(options).await?)
}

#[test]
fn a_reader_that_enters_through_a_crooked_member_gets_the_right_file() -> Result<()> {
    for vice in [
        Vice::WrongBytes,
        Vice::Stalls,
        Vice::ClaimsEverything,
        Vice::ClaimsAnothersPosition,
        Vice::LeadsNowhere,
    ] {
        let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
        let (nodes, file) = (lab.ring(3, &["--replicas", "2"]), lab.file(4 << 20));
        let invite: Invite = nodes[0].invite().parse()?;
        let (addr, _server) = runtime.block_on(async {
            let endpoint = member_endpoint(&invite).await?;
            let crooked = Intercepted::new(endpoint.clone(), Crooked(vice, endpoint.local()));
            let node = RingNode::join(crooked, Config::default(), Memory::default(), &invite.addrs)
                .await?;
            let (addr, mut settings) = (node.host().addrs()[0].to_string(), Settings::default());
            settings.replicas = 2;
            anyhow::Ok((
                addr,
                Server::start(
                    Arc::new(node),
                    Store::in_memory(MemoryDisk::default(), 1 << 30)?,
                    settings,
                ),
            ))
        })?;
        nodes[0].wait_for_ring(4);
        let link = field(&cmd!(nodes[0], "publish", file, "--name", "app").json(), "link");
        assert!(
            cmd!(lab.home(), "cat", link, "--peer", addr).bytes() == fs::read(&file)?,
            "{vice:?}"
        );
    }
    Ok(())
}

#[test]
fn a_position_that_is_not_the_callers_is_refused() -> Result<()> {
    let lab = Lab::default();
    let nodes = lab.ring(1, &[]);
    let invite: Invite = nodes[0].invite().parse()?;
    Runtime::multi_thread().block_on(async {
        let endpoint = member_endpoint(&invite).await?;
        let (node, own) = (endpoint.discover(&invite.addrs[0]).await?, endpoint.local());
        let another = Host::new(Identity::generate()?.peer_id(), own.addrs().to_vec());
        for (claimed, index, is_refused) in
            [(&own, 0u16, false), (&another, 0, true), (&own, 4096, true)]
        {
            let notify = Message::new(&(3u8, 0u16, (claimed, index)));
            let refusal = endpoint.call(&node, RING, notify, Duration::from_secs(60)).await.err();
            assert_eq!(refusal, is_refused.then_some(Rejection::Malformed.into()));
        }
        Ok(())
    })
}

#[test]
fn a_proof_of_membership_is_useless_to_whoever_overhears_it() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    let (nodes, file) = (lab.ring(1, &["--private"]), lab.file(10));
    let (addr, mut streams) = runtime.block_on(bare::listen(PROTOCOL))?;
    let eavesdropper = runtime.spawn(async move {
        let (mut stream, mut hello) = (streams.next().await.expect("a stream").1, [0; 33]);
        stream.read_exact(&mut hello).await?;
        stream.write_all(&hello).await?;
        stream.flush().await.map(|()| (hello, stream))
    });
    // Echoing the publisher's own proof back does not make the publisher accept the eavesdropper as
    // a member.
    cmd!(nodes[0], "publish", file, "--peer", addr.to_string()).fails(5, "not one of its members");
    runtime.block_on(async {
        let (mut hello, _) = eavesdropper.await??;
        assert_eq!(hello[0], 1, "it was a member's hello");
        let mut stream = Connection::to(nodes[0].addr().parse()?).await?.open(PROTOCOL).await?;
        stream.write_all(&hello).await?;
        stream.flush().await?;
        stream.read_exact(&mut hello).await?;
        assert_eq!(hello[0], 2, "the answer is a refusal");
        Ok(())
    })
}

#[test]
fn a_reply_that_is_huge_or_never_ends_fails_the_host_and_not_the_reader() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    let (nodes, file) = (lab.ring(1, &[]), lab.file(1000));
    let link = nodes[0].publish(&file);
    for len in [u32::MAX, 100_000] {
        let (addr, streams) = runtime.block_on(bare::listen(PROTOCOL))?;
        runtime.spawn(streams.for_each_concurrent(None, move |(_, mut stream)| async move {
            let mut bytes = [&STRANGERS_HELLO[..], &[0, 0, 1], &len.to_be_bytes()].concat();
            while stream.write_all(&bytes).await.is_ok() && stream.flush().await.is_ok() {
                bytes = vec![0];
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        }));
        assert_eq!(cmd!(lab.home(), "cat", link, "--peer", addr.to_string()).bytes().len(), 1000);
        let why = if len == u32::MAX { "malformed" } else { "no answer in time" };
        cmd!(lab.home(), "ring", "--peer", addr.to_string()).fails(4, why);
    }
    Ok(())
}

/// A request that asks for the block `hash` as many times as one request may.
fn greedy_frame(hash: BlockHash) -> Vec<u8> {
    let head = [vec![0, 0x80, 4], [&hash.as_bytes()[..], &[0]].concat().repeat(512)].concat();
    [&[SERVICE.0, 0, 1][..], &(head.len() as u32).to_be_bytes(), &head].concat()
}

async fn flood(node: &Home, frame: &[u8]) -> Result<Vec<libp2p::Stream>> {
    let (mut connection, mut streams) = (Connection::to(node.addr().parse()?).await?, Vec::new());
    for _ in 0..100 {
        let mut stream = connection.open(PROTOCOL).await?;
        // The node may reset the stream at any point.
        let _ = stream.write_all(&[&STRANGERS_HELLO, frame].concat()).await;
        streams.push(stream);
    }
    Ok(streams)
}

#[test]
fn a_flooded_node_stays_within_its_memory_and_serves_its_members() -> Result<()> {
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    // Without a limit on memory, the replies to the flood below would take 6 GiB.
    let (node, block, file) = (capped_node(&lab), lab.file(60_000), lab.file(8 << 20));
    node.publish(&block);
    let frame = greedy_frame(BlockHash::of(&fs::read(block)?));
    let _unread =
        runtime.block_on(futures::future::try_join_all((0..30).map(|_| flood(&node, &frame))))?;
    assert!(
        cmd!(node, "status").json()["served_bytes"].as_u64().unwrap() > 16 << 20,
        "the flood was understood"
    );
    let member = lab.join(&node, &[]);
    member.fetches(&member.publish(&file), &file);
    node.wait_for_ring(2);
    runtime.block_on(async {
        let mut stream = Connection::to(member.addr().parse()?).await?.open(PROTOCOL).await?;
        stream
            .write_all(
                &[&STRANGERS_HELLO[..], &[SERVICE.0, 0, 1], &(1u32 << 20).to_be_bytes()].concat(),
            )
            .await?;
        stream.flush().await?;
        // The node must close the stream well before its timeout for stalled streams would.
        timeout(Duration::from_secs(30), stream.read_to_end(&mut Vec::new())).await?.ok();
        Ok(())
    })
}

/// A node that is killed if it takes more than 400 MB.
fn capped_node(lab: &Lab) -> Home {
    let mut node = lab.home();
    node.wrapper = ["sh", "-c", "ulimit -d 400000 && exec \"$@\"", "sh"].map(Into::into).into();
    node.start(&["--listen", &own_loopback()]);
    node.wrapper.clear();
    node
}

#[test]
fn strangers_cannot_use_up_a_nodes_connections() -> Result<()> {
    const MORE_THAN_ALL: usize = 1100;
    let (lab, runtime) = (Lab::default(), Runtime::multi_thread());
    let (node, file) = (capped_node(&lab), lab.file(1 << 20));
    raise_file_limit()?;
    let squat = async |_| {
        let mut stream = Connection::to(node.addr().parse()?).await?.open(PROTOCOL).await?;
        stream.write_all(&STRANGERS_HELLO).await?;
        stream.flush().await?;
        stream.read_exact(&mut [0; 33]).await?;
        anyhow::Ok(stream)
    };
    let squatters = futures::stream::iter(0..MORE_THAN_ALL).map(squat).buffered(8);
    let _held: Vec<_> = runtime.block_on(squatters.try_collect())?;
    let member = lab.join(&node, &[]);
    node.wait_for_ring(2);
    lab.home().fetches(&member.publish(&file), &file);
    Ok(())
}
