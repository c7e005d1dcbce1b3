//! Tests of what a start recovers after a power cut, or from damaged or missing files.

use super::*;

#[test]
fn a_power_cut_at_any_point_loses_nothing_acknowledged() {
    for seed in 0..60 {
        let (mut rng, mut disk) = (fastrand::Rng::with_seed(seed), MemoryDisk::default());
        let mut acknowledged = BTreeMap::new();
        for _ in 0..4 {
            let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
            let mut held: Vec<Block> = acknowledged.values().cloned().collect();
            assert_eq!(lacking(&store, &held), [], "seed {seed}");
            disk.fail_after(rng.usize(..60));
            loop {
                let outcome = match rng.u8(..6) {
                    0 => store.flush(),
                    1 => store.compact(),
                    2 => {
                        rng.shuffle(&mut held);
                        let dropped = held.split_off(held.len() * 3 / 4);
                        dropped.iter().for_each(|block| drop(acknowledged.remove(&block.hash())));
                        store.drop_items(&keys(&dropped), false).map(drop)
                    }
                    _ => {
                        let fresh = blocks(&mut rng, 5, 3000);
                        put(&store, &fresh).map(|()| {
                            acknowledged
                                .extend(fresh.iter().map(|block| (block.hash(), block.clone())));
                            held.extend(fresh);
                        })
                    }
                };
                if outcome.is_err() {
                    break;
                }
            }
            disk = disk.after_power_cut(rng.u64(..));
        }
    }
}

#[test]
fn a_power_cut_during_publishes_loses_no_block_and_no_lease_and_undoes_no_drop() {
    let member = MemberTag([1; 8]);
    let (upload, lasting) = (
        owned(Owner::new_upload(member), Lease(3600)),
        owned(Owner::lasting(member, 0), Lease::YEAR),
    );
    let (mut replayed, mut journaled) = (0, 0);
    for seed in 0..60 {
        let (mut rng, disk) = (fastrand::Rng::with_seed(seed), MemoryDisk::default());
        let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
        let (mut uploaded, mut leased, mut dropped) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..rng.usize(2..60) {
            rng.shuffle(&mut uploaded);
            let last = uploaded.len().saturating_sub(3);
            match rng.u8(..20) {
                0 => store.compact().unwrap(),
                1 => {
                    let gone = keys(&uploaded.split_off(last));
                    store.drop_items(&gone, false).unwrap();
                    dropped.extend(gone);
                }
                2..8 => {
                    let kept = uploaded.split_off(last);
                    let renewals = keys(&kept).into_iter().map(|key| (key, lasting.clone()));
                    store.renew(&Vec::from_iter(renewals)).unwrap();
                    leased.extend(kept);
                }
                _ => {
                    let fresh = blocks(&mut rng, 5, 300);
                    let items = fresh.iter().map(|block| (block.clone().into(), upload.clone()));
                    store.insert(&Vec::from_iter(items)).unwrap();
                    uploaded.extend(fresh);
                }
            }
            let listed = store.list(Span::ALL, None, usize::MAX).unwrap();
            let mut expected = [keys(&uploaded), keys(&leased)].concat();
            expected.sort();
            assert!(listed.iter().map(|one| one.key).eq(expected), "seed {seed}");
        }
        store.sync_changes().unwrap();
        journaled += store.index().unwrap().journal.read().unwrap().len();
        let store = Store::in_memory(disk.after_power_cut(seed), AMPLE).unwrap();
        assert_eq!(lacking(&store, &[&uploaded[..], &leased].concat()), [], "seed {seed}");
        // Some power cuts destroy the index, whose leases are then guessed.
        let has_index = !store.may_have_lost();
        let all = store.list(Span::ALL, None, usize::MAX).unwrap();
        for Listed { key, leases, .. } in all.into_iter().filter(|_| has_index) {
            let is_leased = keys(&leased).contains(&key);
            assert!(!dropped.contains(&key), "seed {seed}");
            assert_eq!(leases.longest() > Lease(3600), is_leased, "seed {seed}");
            assert!(leases.longest() > Lease(3000), "seed {seed}");
            assert!(leases.unowned <= Lease(3600), "seed {seed}: the owner could not release it");
            replayed += u32::from(leases.owned.is_empty());
        }
    }
    assert!(replayed > 100 && journaled > 50, "{replayed} were held, and {journaled} journaled");
}

#[test]
fn the_simulated_power_cut_does_lose_what_was_not_synced() {
    let disk = MemoryDisk::default();
    let (store, all) = (
        Store::in_memory(disk.clone(), AMPLE).unwrap(),
        blocks(&mut fastrand::Rng::with_seed(2), 21, 9000),
    );
    put(&store, &all[..1]).unwrap();
    // Two more operations let the write succeed and make the sync fail.
    disk.fail_after(2);
    assert!(put(&store, &all[1..]).is_err());
    let lost = lacking(&Store::in_memory(disk.after_power_cut(1), AMPLE).unwrap(), &all);
    assert!(!lost.is_empty() && !lost.contains(&0), "{lost:?}");
}

#[test]
fn a_normal_start_reads_next_to_nothing() {
    let disk = MemoryDisk::default();
    put(
        &Store::in_memory(disk.clone(), AMPLE).unwrap(),
        &blocks(&mut fastrand::Rng::with_seed(3), 100, 9000),
    )
    .unwrap();
    assert_eq!(Store::in_memory(disk.clone(), AMPLE).unwrap().usage().blocks, 100);
    assert!(disk.bytes_read() < 100, "{} bytes", disk.bytes_read());
}

#[test]
fn a_deleted_or_damaged_index_is_rebuilt() {
    let harms: [fn(&Path, &mut fastrand::Rng); 5] = [
        |path, _| fs::remove_file(path).unwrap(),
        |path, _| fs::write(path, "").unwrap(),
        |path, rng| fs::write(path, (0..9000).map(|_| rng.u8(..)).collect::<Vec<_>>()).unwrap(),
        |path, _| {
            fs::write(path, fs::read(path).map(|bytes| bytes[..bytes.len() / 9].to_vec()).unwrap())
                .unwrap()
        },
        |path, rng| {
            let flip = |byte: u8| if rng.u16(..2000) == 0 { !byte } else { byte };
            fs::write(path, fs::read(path).unwrap().into_iter().map(flip).collect::<Vec<u8>>())
                .unwrap();
        },
    ];
    for (seed, harm) in (0..).zip(harms) {
        let folder = tempfile::tempdir().unwrap();
        let all = filled(folder.path(), 400);
        drop(Store::open(folder.path(), AMPLE).unwrap());
        files(&folder.path().join("index"))
            .iter()
            .for_each(|path| harm(path, &mut fastrand::Rng::with_seed(seed)));
        let store = Store::open(folder.path(), AMPLE).unwrap();
        assert_eq!((lacking(&store, &all), store.usage().blocks), (vec![], 400), "harm {seed}");
    }
}

#[test]
fn damage_in_a_segment_costs_only_the_blocks_that_it_touches() {
    for is_index_lost in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let (all, path) = (filled(folder.path(), 60), folder.path().join("segments/00000001.seg"));
        let mut bytes = fs::read(&path).unwrap();
        let start = |nth: usize| {
            bytes.windows(16).position(|window| window == &all[nth].data()[..16]).unwrap()
        };
        let (from, to) = (start(20) + 8, start(22) + 8);
        bytes[from..to].fill(0xc4);
        fs::write(&path, bytes).unwrap();
        if is_index_lost {
            fs::remove_dir_all(folder.path().join("index")).unwrap();
        }
        let store = Store::open(folder.path(), AMPLE).unwrap();
        assert_eq!(lacking(&store, &all), [20, 21, 22]);
        assert_eq!(store.usage().blocks, 57, "a copy that is known to be bad still counts");
    }
}

#[test]
fn a_large_index_is_trusted_only_while_nothing_has_changed_and_is_audited() {
    let (disk, all) = (MemoryDisk::default(), blocks(&mut fastrand::Rng::with_seed(7), 1201, 20));
    let open = || Store::in_memory(disk.clone(), AMPLE).unwrap();
    let state = |store: &Store| (store.index().unwrap().is_taken_on_trust, store.usage().blocks);
    let store = open();
    put(&store, &all[1..]).unwrap();
    store.flush().unwrap();
    assert_eq!(state(&open()), (true, 1200));
    put(&open(), &all[..1]).unwrap();
    assert_eq!(state(&open()), (false, 1201));

    open().flush().unwrap();
    open().audit(0..BUCKETS).unwrap();
    disk.open_index().unwrap().remove(all[5].hash().as_bytes()).unwrap();
    disk.vouch_for_index();
    let store = open();
    assert_eq!(lacking(&store, &all), [5]);
    assert!(store.audit(0..BUCKETS).is_err());
    store.reopen().unwrap();
    assert_eq!(lacking(&store, &all), []);
}

/// Three segments of ten blocks each. Their leases are short, and have been renewed.
fn in_three_segments(folder: &Path) -> Vec<Block> {
    let all = blocks(&mut fastrand::Rng::with_seed(8), 30, 4000);
    let store = Store::open(folder, AMPLE).unwrap();
    for ten in all.chunks(10) {
        store.put(ten.iter().cloned().map(Item::from).collect(), Lease::OVER).unwrap();
        put(&store, ten).unwrap();
        store.0.log.lock().close_segment();
    }
    all
}

fn collect_garbage(store: &Store, all: &[Block]) {
    store.drop_items(&keys(all), true).unwrap();
    store.compact().unwrap();
}

#[test]
fn a_segment_that_was_away_or_cut_short_for_one_start_is_read_again() {
    for (number, is_cut, is_index_lost, returns_while_open) in
        (0..24).map(|n| (1 + n / 8, n & 1 != 0, n & 2 != 0, n & 4 != 0))
    {
        let case = format!("{number} {is_cut} {is_index_lost} {returns_while_open}");
        let folder = tempfile::tempdir().unwrap();
        let all = in_three_segments(folder.path());
        let path = folder.path().join(format!("segments/{number:08}.seg"));
        let whole = fs::read(&path).unwrap();
        if is_cut { fs::write(&path, &whole[..whole.len() / 2]) } else { fs::remove_file(&path) }
            .unwrap();
        if is_index_lost {
            fs::remove_dir_all(folder.path().join("index")).unwrap();
        }
        let mut store = Store::open(folder.path(), AMPLE).unwrap();
        assert!(!lacking(&store, &all).is_empty(), "{case}");
        fs::write(&path, whole).unwrap();
        if returns_while_open {
            store.look_for_segments(false).and_then(|()| store.reopen()).unwrap();
        } else {
            drop(store);
            store = Store::open(folder.path(), AMPLE).unwrap();
        }
        collect_garbage(&store, &all);
        assert_eq!(lacking(&store, &all), [], "{case}");
    }
}

#[test]
fn a_segment_that_turns_up_under_the_next_number_is_not_overwritten() {
    let (folder, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let all = [in_three_segments(folder.path()), filled(other.path(), 5)].concat();
    let store = Store::open(folder.path(), AMPLE).unwrap();
    fs::copy(
        other.path().join("segments/00000001.seg"),
        folder.path().join("segments/00000004.seg"),
    )
    .unwrap();
    store.0.log.lock().close_segment();
    let fresh = blocks(&mut fastrand::Rng::with_seed(9), 1, 100);
    assert!(put(&store, &fresh).is_err());
    store.reopen().and_then(|()| put(&store, &fresh)).unwrap();
    assert_eq!(lacking(&store, &[all, fresh].concat()), []);
}

#[test]
fn a_passing_read_error_costs_nothing() {
    let all = blocks(&mut fastrand::Rng::with_seed(10), 20, 4000);
    let disk = MemoryDisk::default();
    let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
    put(&store, &all).unwrap();
    let has_first =
        || store.renew(&[(keys(&all)[0], Lease::OVER.into())]).unwrap() == [Holding::Has];
    let count = || store.digests(&[Span::ALL]).unwrap()[0].items.count;

    disk.fail_reads(1);
    assert_eq!((lacking(&store, &all), has_first(), count()), (vec![0], false, 19));
    assert!(!store.retry_unreadable().unwrap());
    assert_eq!((has_first(), count()), (true, 20));

    store.drop_items(&keys(&all[10..]), false).unwrap();
    disk.fail_reads(1);
    store.compact().unwrap();
    assert_eq!(lacking(&store, &all[..10]), []);

    // Reads also fail while a lost index is being rebuilt.
    disk.discard_index().unwrap();
    disk.fail_reads(5);
    let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
    assert!(!lacking(&store, &all[..10]).is_empty());
    store.compact().unwrap();
    store.look_for_segments(true).and_then(|()| store.reopen()).unwrap();
    assert_eq!(lacking(&store, &all[..10]), []);
}

#[simulated_test]
async fn an_acknowledged_renewal_survives_a_power_cut() {
    let (disk, all) = (MemoryDisk::default(), blocks(&mut fastrand::Rng::with_seed(11), 5, 100));
    let store = Store::in_memory(disk.clone(), AMPLE).unwrap();
    store.put(all.iter().cloned().map(Item::from).collect(), Lease(2)).unwrap();
    store.flush().unwrap();
    put(&store, &all).unwrap();
    for seed in 0..16 {
        let store = Store::in_memory(disk.after_power_cut(seed), AMPLE).unwrap();
        tokio::time::sleep(Duration::from_secs(10)).await;
        collect_garbage(&store, &all);
        assert_eq!(lacking(&store, &all), [], "seed {seed}");
    }
}

#[test]
fn an_index_is_discarded_only_when_starts_keep_ending_while_they_open_it() {
    let folder = tempfile::tempdir().unwrap();
    let expired = blocks(&mut fastrand::Rng::with_seed(12), 1, 100).remove(0);
    Store::open(folder.path(), AMPLE).unwrap().put(vec![expired.into()], Lease::OVER).unwrap();
    let end_while_opening = || drop(Folder::open(folder.path()).unwrap().open_index().unwrap());
    let is_still_expired = || {
        let store = Store::open(folder.path(), AMPLE).unwrap();
        store.list(Span::ALL, None, 1).unwrap()[0].leases.longest() == Lease::OVER
    };
    end_while_opening();
    assert!(is_still_expired());
    for _ in 0..3 {
        end_while_opening();
        Store::excuse_unfinished_opening(folder.path());
    }
    assert!(is_still_expired());
    end_while_opening();
    end_while_opening();
    assert!(!is_still_expired());
}

#[test]
#[cfg(unix)]
fn a_segment_that_returns_and_cannot_be_opened_takes_nothing_else_down() {
    let folder = tempfile::tempdir().unwrap();
    let (all, store) =
        (in_three_segments(folder.path()), Store::open(folder.path(), AMPLE).unwrap());
    std::os::unix::fs::symlink(
        "a/long/way/to/nowhere",
        folder.path().join("segments/00000009.seg"),
    )
    .unwrap();
    store.look_for_segments(false).and_then(|()| store.reopen()).unwrap();
    collect_garbage(&store, &all);
    assert_eq!((lacking(&store, &all), store.0.log.lock().unscanned.len()), (vec![], 1));
}
