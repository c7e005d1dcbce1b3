//! Targets for the messages of peers.

use std::{
    io::{self, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::Result;
use bytes::Bytes;
use chordfs_blockstore::{
    Block, BlockClient, BlockHash, Changed, Lease, Origin, Record, SERVICE, Sender, Shelf, Swarm,
    SwarmRole, Topic,
};
use chordfs_chord::{
    Caller, Charter, Config, Handler, Identity, Membership, Memory, Message, Protocol, Rejection,
    Ring, Service, Transport,
    group::{Group, Roster},
    p2p::{Endpoint, Options, parse_relay_messages},
    sim::Network,
};
use chordfs_test_runtime::Runtime;
use futures::future::BoxFuture;
use tempfile::TempDir;
use tokio::{
    net::UnixListener,
    time::{sleep, timeout},
};

use super::{Raw, lone_host, run};
use crate::{crowd::sharing_on, simulate};

const PATIENCE: Duration = Duration::from_secs(60);

/// Parses `input` as a message of circuit relay v2 and of DCUtR.
pub fn relay(input: &[u8]) {
    simulate(parse_relay_messages(input));
}

/// Gives the same reply to every request.
struct Parrot(Message);

impl Handler for Parrot {
    fn handle(&self, _: Caller, _: Message) -> BoxFuture<'_, Result<Message, Rejection>> {
        Box::pin(async { Ok(self.0.clone()) })
    }
}

/// A sender's content that has changed on disk.
struct Changing;

impl Origin for Changing {
    fn read(&self, _: BlockHash, _: bool) -> Result<Option<Bytes>, Changed> {
        Err(Changed)
    }
}

/// Uses `input` as a record, as a member's request to each service of a host and of a sender, and as every reply from a
/// host.
pub fn wire(input: &[u8]) {
    let _ = Record::from_bytes(input.to_vec().into());
    let message = Message::with_payloads(&Raw(input), vec![input.to_vec().into()]);
    let exchange = async {
        let ring = lone_host().await?;
        let (node, caller) = (&ring.cluster.nodes()[0], ring.cluster.network.add_member());
        // Vary the order, because the protocol that is set last is also used below, where the input
        // is read as a reply.
        let mut protocols = [Protocol::V1, Protocol::V2];
        protocols.rotate_left(input.len() % 2);
        for protocol in protocols {
            ring.cluster.network.set_protocol(caller.local().id(), protocol);
            for service in [Service(0), SERVICE] {
                let _ = caller.call(node.host(), service, message.clone(), PATIENCE).await;
            }
        }
        let sending = ring.cluster.network.add_stranger();
        let record = Record::new(
            &Identity::from_secret([1; 32]),
            Topic::shared([0; 32]),
            [0; 32],
            0,
            "a".into(),
        );
        let _sender = Sender::start(&*sending, Arc::new(Changing), vec![record]);
        for service in [SERVICE, Service::SENDER] {
            let _ = caller.call(&sending.local(), service, message.clone(), PATIENCE).await;
        }
        let parrot: Arc<dyn Handler> = Arc::new(Parrot(message));
        let client = BlockClient::new(Ring::connect(caller, node.host().addrs()).await?, 3);
        let block = Block::new("a".into());
        for service in [SERVICE, Service(0)] {
            node.ring().transport().serve(service, Arc::downgrade(&parrot));
            client.ring().clear_cache();
            let _ = client.get(&[block.want()]).await;
            let _ = client.put(vec![block.clone().into()], Lease::YEAR).await;
            let _ = client.records(Topic::shared([0; 32])).await;
        }
        let _ = client.ring().survey().await;
        Ok(())
    };
    run(exchange);
}

/// Uses `input` as a saved roster, and as a request to and a reply from the roster service.
pub fn roster(input: &[u8]) {
    const SERVICE: Service = Service(2);
    static RING: LazyLock<Membership> =
        LazyLock::new(|| Membership::generate(Charter::default()).expect("a secret"));
    let exchange = async {
        let network = Network::new(1);
        let [(host, hosts), (caller, callers)] = [1, 2].map(|number| {
            let key = Identity::from_secret([number; 32]);
            let group = Group::new(RING.clone(), key.clone(), key.peer_id(), Roster::default());
            group.trust(group.member_id());
            (network.add_in_group(&key, group.clone()), group)
        });
        // Put the ring's id before the input. Loading checks no signatures, so arbitrary statements
        // get merged.
        let empty = postcard::to_stdvec(&Roster::default().save(&RING))?;
        if let Ok(saved) = postcard::from_bytes(&[&empty[..32], input].concat()) {
            hosts.absorb(&Roster::load(&RING, saved));
        }
        let message = Message::with_payloads(&Raw(input), vec![input.to_vec().into()]);
        let _ = caller.call(&host.local(), SERVICE, message.clone(), PATIENCE).await;
        callers.sync_with(&*caller, &host.local()).await?;
        let parrot: Arc<dyn Handler> = Arc::new(Parrot(message));
        host.serve(SERVICE, Arc::downgrade(&parrot));
        let _ = callers.sync_with(&*caller, &host.local()).await;
        Ok(())
    };
    run(exchange);
}

/// Sends `input` to a real endpoint as the whole of a stranger's stream: a hello, and then frames.
pub fn frame(input: &[u8]) {
    static HOST: LazyLock<(Runtime, TempDir, chordfs_chord::RingNode)> =
        LazyLock::new(|| listening_host().expect("a host"));
    let mut stream = UnixStream::connect(HOST.1.path().join("socket")).expect("it listens");
    stream.set_read_timeout(Some(PATIENCE)).expect("a socket");
    // The host may hang up at any point.
    let _ = stream
        .write_all(&[&[0; 32], input].concat())
        .and_then(|()| stream.shutdown(Shutdown::Write));
    let ended = io::copy(&mut stream, &mut io::sink());
    assert!(!ended.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock), "the host hangs");
    HOST.0.assert_no_panic();
}

fn listening_host() -> Result<(Runtime, TempDir, chordfs_chord::RingNode)> {
    let runtime = Runtime::multi_thread();
    let folder = tempfile::tempdir()?;
    let node = runtime.block_on(async {
        let ring = Membership::generate(Charter { replicas: 1, private: false })?;
        let mut options = Options::new(Identity::generate()?, Some(ring));
        options.shortcuts_in = Some(UnixListener::bind(folder.path().join("socket"))?);
        let endpoint = Endpoint::start(options).await?;
        anyhow::Ok(chordfs_chord::RingNode::found(endpoint, Config::default(), Memory::default()))
    })?;
    Ok((runtime, folder, node))
}

/// Sends `input` to a tracker and to a reader, and gives it to that reader as every reply of a neighbour
/// and then of the tracker. The reader must get its block all the same.
pub fn swarm(input: &[u8]) {
    struct OneBlock(Block);
    impl Shelf for OneBlock {
        fn read(&self, hash: BlockHash) -> Option<Block> {
            Some(self.0.clone()).filter(|block| block.hash() == hash)
        }
    }
    let exchange = async {
        let (ring, block) = (lone_host().await?, Block::new("a".into()));
        ring.files().client().put(vec![block.clone().into()], Lease::YEAR).await?;
        let (root, node) = (block.hash(), &ring.cluster.nodes()[0]);
        let [reader, other] = [(); 2].map(|()| ring.cluster.network.add_stranger());
        let (client, shelf) =
            (ring.connect(reader.clone()).await?, Arc::new(OneBlock(block.clone())));
        let sharing = sharing_on(reader.clone());
        let swarm =
            Swarm::start(&client, root, SwarmRole::Fetcher, shelf, &sharing, Arc::default());
        swarm.offer([root]);
        let message = Message::with_payloads(&Raw(input), vec![input.to_vec().into()]);
        let parrot: Arc<dyn Handler> = Arc::new(Parrot(message));
        other.serve(Service::SWARM, Arc::downgrade(&parrot));
        // An announcement with no private addresses, which wants one reader and knows none.
        let announcement = Message::new(&(root, 0u64, [1u8, 0, 1, 0]));
        other.call(node.host(), Service::TRACKER, announcement, PATIENCE).await?;
        for (to, service) in [(node.host(), Service::TRACKER), (&reader.local(), Service::SWARM)] {
            let _ = other.call(to, service, Message::new(&(root, Raw(input))), PATIENCE).await;
        }
        for _ in 0..2 {
            let arrival = timeout(PATIENCE, swarm.fetch(&[block.want()]).recv()).await?;
            assert_eq!(arrival.and_then(|arrival| arrival.block).as_ref(), Some(&block));
            node.ring().transport().serve(Service::TRACKER, Arc::downgrade(&parrot));
            sleep(PATIENCE / 4).await;
        }
        Ok(())
    };
    run(exchange);
}
