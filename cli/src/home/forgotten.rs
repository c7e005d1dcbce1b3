//! `forgotten.json`: the hosts that this home's owner has given up waiting for.

use std::collections::BTreeSet;

use chordfs_chord::PeerId;

use super::Home;
use crate::error::Result;

const FILE: &str = "forgotten.json";

impl Home {
    /// A damaged file counts as empty. That is the safe side, because it only causes more warnings
    /// about absent hosts.
    pub(crate) fn forgotten_hosts(&self) -> BTreeSet<PeerId> {
        let saved: Vec<String> = self.read_json(FILE).ok().flatten().unwrap_or_default();
        saved.iter().filter_map(|peer| peer.parse().ok()).collect()
    }

    pub(crate) fn edit_forgotten_hosts(
        &self,
        edit: impl FnOnce(&mut BTreeSet<PeerId>),
    ) -> Result<()> {
        let _lock = self.lock_for_editing()?;
        let mut hosts = self.forgotten_hosts();
        edit(&mut hosts);
        self.write_json(FILE, &Vec::from_iter(hosts.iter().map(PeerId::to_string)))
    }
}
