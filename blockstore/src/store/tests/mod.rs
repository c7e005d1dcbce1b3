//! Tests of the store's quota, leases and records, and helpers for all its tests.

mod recovery;

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use chordfs_chord::Identity;
use chordfs_test_runtime::simulated_test;

use super::*;
use crate::{
    Block, Item, Lease, MemberTag, Record, Topic,
    item::Key,
    lease::{Leases, Origin, OwnedLease, Owner},
    span::Span,
    wire::Holding,
};

const AMPLE: u64 = 1 << 30;

fn blocks(rng: &mut fastrand::Rng, count: usize, max_len: usize) -> Vec<Block> {
    let mut block = || {
        let mut data = vec![0; rng.usize(16..max_len)];
        rng.fill(&mut data);
        Block::new(data.into())
    };
    (0..count).map(|_| block()).collect()
}

fn put(store: &Store, blocks: &[Block]) -> Result<(), StoreError> {
    store.put(blocks.iter().cloned().map(Item::from).collect(), Lease::YEAR)
}

fn keys(blocks: &[Block]) -> Vec<Key> {
    blocks.iter().map(|block| Key::Block(block.hash())).collect()
}

/// The indices of the `blocks` that `store` cannot return.
fn lacking(store: &Store, blocks: &[Block]) -> Vec<usize> {
    (0..blocks.len())
        .filter(|at| store.get(blocks[*at].hash()).unwrap().as_ref() != Some(&blocks[*at]))
        .collect()
}

fn filled(folder: &Path, count: usize) -> Vec<Block> {
    let all = blocks(&mut fastrand::Rng::with_seed(1), count, 4000);
    put(&Store::open(folder, AMPLE).unwrap(), &all).unwrap();
    all
}

fn files(folder: &Path) -> Vec<std::path::PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

pub(super) fn owned(owner: Owner, lease: Lease) -> Leases {
    let owned = vec![OwnedLease { owner, generation: 1, lease }];
    Leases { unowned: Lease::OVER, owned, origin: Origin::Lessee }
}

#[test]
fn a_store_in_use_or_from_a_later_release_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    filled(folder.path(), 1);
    let first = Store::open(folder.path(), AMPLE).unwrap();
    assert!(matches!(Store::open(folder.path(), AMPLE), Err(StoreError::InUse)));
    drop(first);
    fs::write(folder.path().join("segments/00000002.seg"), b"chordfs seg\n\x00\x02\xff\xfd")
        .unwrap();
    let contents = || {
        files(folder.path())
            .into_iter()
            .map(|path| (fs::read(&path).unwrap(), path))
            .collect::<Vec<_>>()
    };
    let before = contents();
    assert!(matches!(Store::open(folder.path(), AMPLE), Err(StoreError::Newer)));
    assert!(contents() == before);
}

#[test]
fn the_quota_holds_on_disk_and_a_full_store_compacts_under_readers() {
    const QUOTA: u64 = 16 << 20;
    let folder = tempfile::tempdir().unwrap();
    let on_disk =
        || files(folder.path()).iter().flat_map(fs::metadata).map(|file| file.len()).sum::<u64>();
    let (store, mut rng, mut held) =
        (Store::open(folder.path(), QUOTA).unwrap(), fastrand::Rng::with_seed(4), Vec::new());
    for _ in 0..3 {
        let before = held.len();
        while let fresh = blocks(&mut rng, 1, 300_000)
            && put(&store, &fresh).is_ok()
        {
            held.extend(fresh);
        }
        assert!(
            held.len() > before + 20 && on_disk() <= QUOTA,
            "{} blocks in {} bytes",
            held.len(),
            on_disk()
        );
        rng.shuffle(&mut held);
        store.drop_items(&keys(&held.split_off(held.len() / 2)), false).unwrap();
        std::thread::scope(|scope| {
            let compaction = scope.spawn(|| store.compact().unwrap());
            while !compaction.is_finished() {
                assert_eq!(lacking(&store, &held), []);
                assert!(store.segment_bytes() + store.0.disk.index_bytes() <= QUOTA);
            }
        });
    }
    assert!(store.take_damaged().is_empty());
}

#[simulated_test]
async fn only_expired_items_without_pins_are_dropped() {
    let store = Store::in_memory(MemoryDisk::default(), AMPLE).unwrap();
    let all = blocks(&mut fastrand::Rng::with_seed(5), 3, 100);
    store.put(all.iter().cloned().map(Item::from).collect(), Lease(10)).unwrap();
    store.renew(&[(keys(&all)[0], Lease(100).into()), (keys(&all)[0], Lease(1).into())]).unwrap();
    store.pin(&keys(&all)[1..2]).unwrap();
    tokio::time::sleep(Duration::from_secs(50)).await;
    assert_eq!(lacking(&store, &all), [], "an expired block is still served");
    store.drop_items(&keys(&all), true).unwrap();
    assert_eq!(lacking(&store, &all), [2]);
    store.end_pins(store.begin_pins().unwrap()).unwrap();
    store.end_pins(store.begin_pins().unwrap()).unwrap();
    store.drop_items(&keys(&all), true).unwrap();
    assert_eq!(lacking(&store, &all), [1, 2]);
}

#[test]
fn the_same_record_wins_in_any_order_and_after_a_rebuild() {
    let (author, topic) = (Identity::from_secret([1; 32]), Topic::shared([0; 32]));
    let mut records = [(1, "old"), (2, "one"), (2, "other")]
        .map(|(n, value)| Record::new(&author, topic, [0; 32], n, value.into()));
    let winner =
        Item::from(records[if records[1].supersedes(&records[2]) { 1 } else { 2 }].clone());
    for seed in 0..12 {
        fastrand::Rng::with_seed(seed).shuffle(&mut records);
        let disk = MemoryDisk::default();
        let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
        records
            .iter()
            .for_each(|record| store.put(vec![record.clone().into()], Lease::YEAR).unwrap());
        for store in [store, Store::in_memory(disk.after_power_cut(seed), AMPLE).unwrap()] {
            assert_eq!(
                (store.read(&winner.key()).unwrap().as_ref(), store.usage().records),
                (Some(&winner), 1)
            );
        }
    }
}

#[test]
fn a_full_topic_takes_updates_but_no_newcomers() {
    let (store, author) =
        (Store::in_memory(MemoryDisk::default(), AMPLE).unwrap(), Identity::from_secret([1; 32]));
    let record = |slot: usize, sequence| {
        let slot = blake3::hash(&slot.to_be_bytes()).into();
        (
            Record::new(&author, Topic::shared([0; 32]), slot, sequence, "".into()).into(),
            Lease::YEAR.into(),
        )
    };
    let holdings = store
        .insert(&(0..=Topic::MAX_RECORDS).map(|slot| record(slot, 1)).collect::<Vec<_>>())
        .unwrap();
    assert_eq!(holdings[Topic::MAX_RECORDS - 1..], [Holding::Has, Holding::Crowded]);
    assert_eq!(
        store.insert(&[record(0, 2), record(9999, 2)]).unwrap(),
        [Holding::Has, Holding::Crowded]
    );
}

#[test]
fn a_fingerprint_is_that_of_the_keys_in_its_span() {
    let (store, mut rng) =
        (Store::in_memory(MemoryDisk::default(), AMPLE).unwrap(), fastrand::Rng::with_seed(6));
    let all = blocks(&mut rng, 3000, 20);
    put(&store, &all).unwrap();
    store.drop_items(&keys(&all[2000..]), false).unwrap();
    for _ in 0..100 {
        let [first, last] = [(); 2].map(|()| all[rng.usize(..all.len())].hash().position());
        let mut expected = crate::span::Fingerprint::default();
        keys(&all[..2000])
            .iter()
            .filter(|key| (first..=last).contains(&key.position()))
            .for_each(|key| expected += key.into());
        assert_eq!(store.digests(&[Span { first, last }]).unwrap()[0].items, expected);
    }
}

#[test]
fn the_index_stays_within_the_quota_under_tiny_blocks_and_renewals() {
    for quota in [Store::MIN_QUOTA, 24 << 20] {
        let folder = tempfile::tempdir().unwrap();
        let (store, mut held) = (Store::open(folder.path(), quota).unwrap(), Vec::new());
        let mut rng = fastrand::Rng::with_seed(13);
        while let fresh = blocks(&mut rng, 512, 20)
            && store.put(fresh.iter().cloned().map(Item::from).collect(), Lease(1)).is_ok()
        {
            held.extend(keys(&fresh));
        }
        for round in 1..=12 {
            for keys in held.chunks(512) {
                let renewals: Vec<_> =
                    keys.iter().map(|key| (*key, Lease(1000 * round).into())).collect();
                store.renew(&renewals).unwrap();
                let usage = store.usage();
                assert!(usage.disk_bytes <= quota, "round {round}: {usage:?}");
            }
        }
    }
}

#[test]
fn a_full_store_takes_a_records_next_version() {
    let (author, topic) = (Identity::from_secret([1; 32]), Topic::shared([0; 32]));
    let record = |slot, n| Item::from(Record::new(&author, topic, [slot; 32], n, "".into()));
    let store = Store::in_memory(MemoryDisk::default(), (3 << 20) + 20_000).unwrap();
    store.put(vec![record(0, 1)], Lease::YEAR).unwrap();
    assert!(put(&store, &blocks(&mut fastrand::Rng::with_seed(14), 500, 20)).is_err());
    let holdings =
        store.insert(&[record(1, 1), record(0, 2)].map(|item| (item, Lease::YEAR.into())));
    assert_eq!(holdings.unwrap(), [Holding::Full, Holding::Has]);
}
