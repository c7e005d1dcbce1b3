//! `roster`: who belongs to the ring, as far as this home knows. Both the home's node and its
//! commands add to this file.

use std::sync::Arc;

use chordfs_chord::{
    Identity, Membership, PeerId,
    group::{Group, Roster},
    word,
};

use super::{Home, keys::KeyFile};
use crate::error::{Error, Result};

const ROSTER: KeyFile = ("roster", "roster");

/// All that a process needs to act as the home's member.
#[derive(Clone)]
pub(crate) struct Pass {
    ring: Membership,
    key: Identity,
    roster: Roster,
}

impl Pass {
    pub fn new(ring: Membership, key: Identity, roster: Roster) -> Self {
        Self { ring, key, roster }
    }

    /// Builds the `Group` for the process whose peer id is `me`.
    pub fn into_group(self, me: PeerId) -> Arc<Group> {
        Group::new(self.ring, self.key, me, self.roster)
    }
}

impl Home {
    pub(crate) fn pass(&self, ring: Membership) -> Result<Pass> {
        Ok(Pass { key: self.member_key()?, roster: self.roster(&ring)?, ring })
    }

    /// Like [`pass`](Self::pass), but writes nothing. A home from release 0.1 has no member key, so
    /// it gets a temporary key that is not saved.
    pub(crate) fn pass_to_read(&self, ring: Membership) -> Result<Pass> {
        let key = self.member_key_if_any()?.map_or_else(Identity::generate, Ok);
        Ok(Pass { key: key.map_err(Error::Randomness)?, roster: self.roster(&ring)?, ring })
    }

    pub(crate) fn roster(&self, ring: &Membership) -> Result<Roster> {
        Ok(self.key(ROSTER)?.map(|saved| Roster::load(ring, saved)).unwrap_or_default())
    }

    /// Merges the saved roster into `group`, and saves the result if it differs from the file.
    pub(crate) fn save_roster(&self, group: &Group) -> Result<()> {
        self.edit_roster(group, |_| {})
    }

    /// Like `save_roster`, but applies `edit` after the merge, so that the edit takes precedence
    /// over the file.
    pub(crate) fn edit_roster(&self, group: &Group, edit: impl FnOnce(&Group)) -> Result<()> {
        // On a file system without locks, a concurrent write can lose statements. Gossip brings
        // them back.
        let _lock = self.lock_for_editing()?;
        let saved = self.roster(group.ring())?;
        group.absorb(&saved);
        edit(group);
        let roster = group.roster();
        if *roster == saved {
            return Ok(());
        }
        if !roster.has_only_first_kinds() {
            self.raise_version()?;
        }
        self.write(ROSTER.0, (word::encode(ROSTER.1, &roster.save(group.ring())) + "\n").as_bytes())
    }
}
