//! A cache of what a home publishes and mirrors, for pages that ask again and again.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Home, ListEntry, Result, home::ListsStamp};

/// It is valid while `Home::lists_stamp` returns the same stamp.
#[derive(Default)]
pub struct KeptList(Mutex<Option<(ListsStamp, Arc<[ListEntry]>)>>);

impl KeptList {
    pub async fn of(&self, home: &Home) -> Result<Arc<[ListEntry]>> {
        let stamp = home.run(Home::lists_stamp).await;
        if let Some((_, entries)) =
            self.0.lock().as_ref().filter(|(read_at, _)| Some(*read_at) == stamp)
        {
            return Ok(entries.clone());
        }
        let entries: Arc<[_]> = home.run(ListEntry::all_in).await?.into();
        *self.0.lock() = stamp.map(|stamp| (stamp, entries.clone()));
        Ok(entries)
    }
}
