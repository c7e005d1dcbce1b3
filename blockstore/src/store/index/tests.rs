//! Tests of the index alone, without segments.

use chordfs_chord::{Identity, group::MemberId};

use super::*;
use crate::{
    BlockHash, Lease,
    lease::Owner,
    store::{
        entry::Location,
        expiries::{Expiries, Void},
        tests::owned,
    },
};

#[test]
fn a_crash_between_two_batches_of_held_entries_leaves_a_sound_index() {
    let (db, lens) = (sled::Config::new().temporary(true).open().unwrap(), [(1, 99)].into());
    let mut index = Index::load(db.clone(), &lens, false).unwrap().0;
    index.meta.checkpoint = (1, 1);
    index.apply(Edit::default()).unwrap();
    let (mut edit, mut expiries) = (Edit::default(), Expiries::default());
    let member = MemberId::of(&Identity::from_secret([1; 32])).into();
    expiries.extend(&owned(Owner::new_upload(member), Lease(60)), 0, &Void::default());
    for offset in 0..2 * MAX_BATCH as u32 + 1 {
        let key = Key::Block(BlockHash::of(&offset.to_be_bytes()));
        let location = Location { segment: 1, offset, len: 1 };
        let entry = Entry { key, location, expiries: expiries.clone(), pin: 0 };
        index.plan(&mut edit, &key, |_| Some(entry)).unwrap();
    }
    index.meta.checkpoint = (1, 99);
    index.apply(edit).unwrap();
    assert_eq!(index.write_most_held().unwrap().len(), 1);
    let after_crash = Index::load(db, &lens, false).unwrap().0;
    assert_eq!(after_crash.summary.total.count, 2 * MAX_BATCH as u64);
    assert_eq!(after_crash.meta.checkpoint, (1, 1));
}

#[test]
fn the_cache_says_what_sled_does_as_it_fills_and_overflows() {
    let db = sled::Config::new().temporary(true).open().unwrap();
    let (mut index, mut rng) =
        (Index::load(db, &BTreeMap::new(), false).unwrap().0, fastrand::Rng::with_seed(1));
    // Put all keys into a few buckets, so that each bucket holds several entries.
    let key = |number: u32| {
        let mut hash = *BlockHash::of(&number.to_be_bytes()).as_bytes();
        hash[0] = 7;
        Key::Block(hash.into())
    };
    for offset in 0..6000 {
        let (chosen, mut edit) = (key(rng.u32(..2500)), Edit::default());
        let entry = Entry {
            key: chosen,
            location: Location { segment: 1, offset, len: 1 },
            expiries: Expiries::default(),
            pin: 0,
        };
        let entry = (rng.u8(..5) > 0).then_some(entry);
        index.plan(&mut edit, &chosen, |_| entry.clone()).unwrap();
        index.apply(edit).unwrap();
        assert_eq!(index.get(&chosen).unwrap(), entry);
        if offset % 100 == 0 {
            let ends = [chosen, key(offset)].map(|key| key.position());
            let span = Span { first: ends[0].min(ends[1]), last: ends[0].max(ends[1]) };
            for after in [None, Some(chosen)] {
                assert!(index.scan(span, after).flatten().eq(index.scan_db(span, after).flatten()));
            }
        }
    }
    let held = (0..BUCKETS)
        .filter(|at| index.summary.buckets[*at].count > 0)
        .map(|at| index.cached(at).unwrap().is_some());
    assert_eq!(std::collections::BTreeSet::from_iter(held), [false, true].into());
}
