//! What a download does, or would do, to the files that are at its destination.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use parking_lot::Mutex;

use crate::Change;

/// The most changes of each kind that are listed. Further changes are only counted.
const MAX_LISTED: u64 = 10_000;

/// The changes at one destination. Clones share the same list.
#[derive(Clone, Debug, Default)]
pub struct Changes(Arc<Mutex<Noted>>);

// Released types that contain this one had these traits. A panic can at worst leave the list short.
impl UnwindSafe for Changes {}
impl RefUnwindSafe for Changes {}

#[derive(Debug, Default)]
struct Noted {
    listed: Vec<(Vec<u8>, Change)>,
    counts: [u64; 3],
    /// Takes the place of `MAX_LISTED`.
    most: Option<u64>,
}

impl Changes {
    pub(super) fn listing(most: u64) -> Self {
        Self(Arc::new(Mutex::new(Noted { most: Some(most), ..Noted::default() })))
    }

    /// Up to 10,000 of each kind, in order of path. An empty path is the destination itself.
    pub fn listed(&self) -> Vec<(Vec<u8>, Change)> {
        let mut listed = self.0.lock().listed.clone();
        listed.sort();
        listed
    }

    /// The number of changes of one kind.
    pub fn count(&self, kind: Change) -> u64 {
        self.0.lock().counts[kind as usize]
    }

    /// Whether there are no changes.
    pub fn is_empty(&self) -> bool {
        self.0.lock().listed.is_empty()
    }

    pub(super) fn note(&self, path: &[u8], change: Change) {
        let Noted { listed, counts, most } = &mut *self.0.lock();
        counts[change as usize] += 1;
        if counts[change as usize] <= most.unwrap_or(MAX_LISTED) {
            listed.push((path.into(), change));
        }
    }
}
