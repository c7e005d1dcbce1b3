//! Targets for the blocks and records that other members have published.

use chordfs_blockstore::{Block, BlockHash, Item, Lease, Record, Topic};
use chordfs_chord::{Addr, Identity};
use chordfs_fs_layer::{
    Diff, DirectoryEntry, Name, Root, Scope, Secret, Snapshot, Subset, TreeNode, Version,
};
use chordfs_platform::path::windows_names;
use futures::StreamExt;

use super::{lone_host, run};

/// Marker bytes in the input of the `manifest` target. `END` ends a block, and `PREVIOUS` stands
/// for a reference to the previous block.
const END: u8 = 0xfe;
const PREVIOUS: u8 = 0xfd;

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

/// Uses `input` as each small structure that is decoded on its own. The first byte chooses which.
pub fn records(input: &[u8]) {
    let (kind, body) = input.split_first().unwrap_or((&0, &[]));
    match kind % 7 {
        0 => version(body),
        1 => drop(
            postcard::from_bytes::<(Name, Option<DirectoryEntry>)>(body)
                .map(|(name, _)| name.to_string()),
        ),
        2 => rendezvous_record(body),
        3 => drop(Snapshot::from_bytes(body).digest()),
        4 => chordfs_blockstore::parse_journal_batch(body),
        5 => chordfs_chord::p2p::parse_certificate(body),
        _ => assert!(windows_names::is_plain(windows_names::made_plain(body).as_bytes())),
    }
}

fn version(value: &[u8]) {
    let publisher = Identity::from_secret([1; 32]);
    let name = Name { publisher: publisher.peer_id(), label: "a".parse().expect("a label") };
    let topic = name.first_version(&publisher, Root::plain(BlockHash::of(b"")))[0].topic();
    let value = value[..value.len().min(Record::MAX_VALUE_LEN)].to_vec();
    let record = Record::new(&publisher, topic, [0; 32], 1, value.into());
    let Some(version) = Version::from_record(&name, record) else { return };
    for key in [None, Some(name.key(&Secret::of(&publisher)))] {
        let _ = (version.root(key), version.times(key));
        let _ = version.details(key).map(|details| chordfs::text::date(details.time));
    }
}

fn rendezvous_record(value: &[u8]) {
    let host = Identity::from_secret([1; 32]).peer_id();
    for addr in postcard::from_bytes::<Vec<Addr>>(value).unwrap_or_default() {
        let addr = addr.of_peer(host);
        let _ = (addr.is_loopback(), addr.is_private(), addr.relay(), addr.to_string());
    }
}
