//! Fuzz targets, which feed arbitrary bytes to the parsers. Each target must return, and no task
//! may panic.
//!
//! A call that reads the input may fail, so its result is ignored. Every other step is setup and
//! must succeed, because the target could otherwise pass without reaching its parser.

use std::{
    fs,
    io::{self, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::Result;
use chordfs_blockstore::{
    Block, BlockClient, BlockHash, Item, Lease, Record, SERVICE, Settings, Shelf, Store, Swarm,
    SwarmRole, Topic,
};
use chordfs_chord::{
    Caller, Charter, Config, Handler, Identity, Membership, Memory, Message, Protocol, Rejection,
    Ring, Service, Transport,
    group::{Group, Invitation, Roster},
    p2p::{Endpoint, Options, parse_relay_messages},
    sim::Network,
    word,
};
use chordfs_fs_layer::{Diff, PublishOptions, Root, Scope, Source, Subset, Target, TreeNode};
use chordfs_test_runtime::Runtime;
use futures::{StreamExt, future::BoxFuture};
use serde::{Serialize, Serializer, ser::SerializeTuple};
use tempfile::TempDir;
use tokio::{
    net::UnixListener,
    time::{sleep, timeout},
};

use crate::{
    crowd::sharing_on,
    home::SimHome,
    simulate,
    storage::{AMPLE, Storage},
    trees::files_in,
};

/// The name of a fuzz target, and its function.
pub type FuzzTarget = (&'static str, fn(&[u8]));

/// Every target.
pub const TARGETS: [FuzzTarget; 11] = [
    ("frame", frame),
    ("ledger", ledger),
    ("link", link),
    ("manifest", manifest),
    ("pack", pack),
    ("parity", parity),
    ("relay", relay),
    ("roster", roster),
    ("segment", segment),
    ("swarm", swarm),
    ("wire", wire),
];

/// Marker bytes in the input of the `manifest` target. `END` ends a block, and `PREVIOUS` stands
/// for a reference to the previous block.
const END: u8 = 0xfe;
const PREVIOUS: u8 = 0xfd;
const PATIENCE: Duration = Duration::from_secs(60);

/// Encodes as exactly these bytes.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = serializer.serialize_tuple(self.0.len())?;
        self.0.iter().try_for_each(|byte| bytes.serialize_element(byte))?;
        bytes.end()
    }
}

/// Parses `input` as the text of a target, and as the body of a link and of an invite with a valid
/// checksum.
pub fn link(input: &[u8]) {
    let _ = Target::parse(input);
    if let Some(link) = Target::parse(word::encode("link", &Raw(input)).as_bytes())
        .ok()
        .and_then(|target| target.link)
    {
        assert_eq!(link.to_string().parse(), Ok(link));
    }
    for version in [1, 2] {
        if let Ok(invite) = word::encode_as(version, "invite", &Raw(input)).parse::<Invitation>() {
            assert_eq!(invite.to_string().parse(), Ok(invite));
        }
    }
}

/// Opens a store that has `input` as its only segment, and no index.
pub fn segment(input: &[u8]) {
    let folder = tempfile::tempdir().expect("a scratch folder");
    fs::create_dir(folder.path().join("segments")).expect("a folder");
    fs::write(folder.path().join("segments/00000001.seg"), input).expect("a file");
    if let Ok(store) = Store::open(folder.path(), AMPLE) {
        let block = Block::new("more".into());
        store.put(vec![block.clone().into()], Lease::YEAR).expect("it takes blocks");
        assert_eq!(store.get(block.hash()).ok().flatten(), Some(block));
    }
}

/// Splits `input` into blocks that can refer to each other, and reads the last block as a root.
pub fn manifest(input: &[u8]) {
    let read = async {
        let ring = lone_host().await?;
        let (files, mut last) = (ring.files(), Block::new("".into()));
        for piece in input.split(|byte| *byte == END).take(8) {
            let reference = postcard::to_stdvec(&(last.hash(), last.data().len(), None::<()>))?;
            last = Block::new(
                piece
                    .split(|byte| *byte == PREVIOUS)
                    .collect::<Vec<_>>()
                    .join(&reference[..])
                    .into(),
            );
            files.client().put(vec![last.clone().into()], Lease::YEAR).await?;
        }
        let _ = files.check(Scope::Whole(Root::plain(last.hash()))).await;
        let mut nodes = Vec::from_iter(files.open(Root::plain(last.hash())).await);
        for _ in 0..32 {
            match nodes.pop() {
                Some(TreeNode::File(file)) => drop(
                    files
                        .read(&file, file.size() / 2..u64::MAX, 1)
                        .take(4)
                        .collect::<Vec<_>>()
                        .await,
                ),
                Some(TreeNode::Folder(folder)) => {
                    let _ = files.child(&folder, b"a").await;
                    let (tree, node) =
                        (&files.tree(Root::plain(last.hash())), TreeNode::Folder(folder));
                    let _ = async { tree.times(Root::plain(last.hash())).await?.child(b"a").await }
                        .await;
                    let mut diff = Diff::new((tree, nodes.last().cloned()), (tree, Some(node)));
                    for _ in 0..32 {
                        let _ = diff.next().await;
                    }
                    if folder.totals.entries < 1000 {
                        let _ = tree
                            .choose(&folder, &Subset::new(vec!["a*".into()], vec!["b".into()])?)
                            .await;
                    }
                    let entries: Vec<_> = files.entries(&folder).take(32).collect().await;
                    nodes.extend(entries.into_iter().flatten().map(|entry| entry.node));
                }
                _ => {}
            }
        }
        anyhow::Ok(())
    };
    run(read);
}

/// Uses `input` as a stripe's map, as a parity index and as a parity record for a lost root. Each
/// `PREVIOUS` byte stands for the hash of that root, and each `END` byte for the hash of a stored
/// block.
pub fn parity(input: &[u8]) {
    let read = async {
        let ring = lone_host().await?;
        let (files, lost, there) =
            (ring.files(), BlockHash::of(b"lost"), Block::new(vec![1; 65].into()));
        let expand = |byte: &u8| match *byte {
            PREVIOUS => lost.as_bytes().to_vec(),
            END => there.hash().as_bytes().to_vec(),
            other => vec![other],
        };
        let raw: Vec<u8> = input.iter().flat_map(expand).collect();
        let mut items = vec![Item::from(there.clone())];
        // Stores `body` in a block, and returns an encoded list with one entry whose six copies are
        // all that block.
        let mut list_of = |body: &[u8]| {
            let block = Block::new([&[0], body].concat().into());
            items.push(block.clone().into());
            postcard::to_stdvec(&vec![([block.hash(); 6], body.len())])
        };
        let index = list_of(&raw)?;
        let values = [list_of(&index)?, index, raw[..raw.len().min(Record::MAX_VALUE_LEN)].into()];
        let topic = Topic::shared(blake3::derive_key(
            "chordfs parity topic v1",
            &[lost.as_bytes(), &[0, 0][..]].concat(),
        ));
        let claim = |(slot, value): (u8, Vec<u8>)| {
            Record::new(&Identity::from_secret([1; 32]), topic, [slot; 32], 0, value.into())
        };
        items.extend((0..).zip(values).map(claim).map(Item::from));
        files.client().put(items, Lease::YEAR).await?;
        assert!(files.open(Root::plain(lost)).await.is_err());
        anyhow::Ok(())
    };
    run(read);
}

/// Uses `input` as a ledger's item file or lease set file, or as a shard of the catalogue, with a
/// valid checksum. The first byte chooses the file.
pub fn ledger(input: &[u8]) {
    let use_ledger = async {
        let ring = lone_host().await?;
        let home = SimHome::new(&ring, 1, 0).await?;
        let id = home.publish("a", "a".into(), Lease::YEAR).await?;
        let (kind, body) = input.split_first().unwrap_or((&0, &[]));
        let page = |body: &[u8]| {
            [&(body.len() as u32).to_be_bytes()[..], &blake3::hash(body).as_bytes()[..8], body]
                .concat()
        };
        let (kind, bytes) = match kind % 3 {
            0 => ("items", [page(body), page(&[0])].concat()),
            1 => ("editions", word::encode("ledger", &Raw(body)).into()),
            _ => ("shard", word::encode("catalogue", &Raw(body)).into()),
        };
        for path in files_in(home.path())
            .iter()
            .filter(|path| path.extension().is_some_and(|own| own == kind))
        {
            fs::write(path, &bytes)?;
        }
        let _ = home.tend().await;
        let _ = home.publish("a", "b".into(), Lease::YEAR).await;
        let _ = home.release("a", id).await;
        Ok(())
    };
    run(use_ledger);
}

/// Uses `input` as a stat cache, as a `.gitignore` and as the lines of `--exclude-from`.
pub fn pack(input: &[u8]) {
    // The folder is created only once, because the stat cache is not consulted for a file that has
    // only just changed.
    static FOLDER: LazyLock<TempDir> = LazyLock::new(|| {
        let folder = tempfile::tempdir().expect("a scratch folder");
        fs::create_dir_all(folder.path().join("in/a")).expect("a folder");
        fs::write(folder.path().join("in/a/b.c"), [1; 20_000]).expect("a file");
        folder
    });
    let publish = async {
        let (folder, cache) = (FOLDER.path().join("in"), FOLDER.path().join("cache"));
        let mut options = PublishOptions::default();
        let _ = options.pack.exclude_lines(&String::from_utf8_lossy(input));
        fs::write(folder.join(".gitignore"), input)?;
        // Keep the stamp at the start of the old cache, so that the lookup for the file can match
        // and read `input` as its record.
        let old = fs::read(&cache).unwrap_or_default();
        fs::write(&cache, [&old[..old.len().min(16)], input].concat())?;
        (options.pack.honours_gitignore, options.stat_cache) = (true, Some(cache));
        let ring = lone_host().await?;
        let _ = ring.files().publish(Source::Path(folder), options).await;
        Ok(())
    };
    run(publish);
}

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

/// Uses `input` as a record, as a member's request to each service, and as every reply from each
/// service.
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

fn run(target: impl Future<Output = Result<()>>) {
    simulate(target).expect("the steps that do not depend on the input succeed");
}

async fn lone_host() -> Result<Storage> {
    let mut config = Config::default();
    (config.positions, config.choices) = (2, 1);
    Storage::of(1, 1, config, Settings::default()).await
}
