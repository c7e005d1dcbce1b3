//! Keeping a home's files owned by its user when root runs a command on it, as in
//! `sudo chordfs --home H`. A single file owned by root would keep the user's node from starting.

use std::{fs, io, path::Path};

use chordfs_platform::{
    fs::set_owner,
    posix::MetadataExt,
    process::{become_user, is_root, name_of_user},
};

use super::Home;
use crate::error::{Error, IoContext, Result};

impl Home {
    /// If this process is root and the home belongs to another user, permanently switches the
    /// process to that user. The files that it then writes in the home stay usable by the home's
    /// node.
    ///
    /// # Errors
    /// [`Error::Io`] if the system refuses the change of user.
    pub fn become_owner(&self) -> Result<()> {
        let Some((user, group)) = self.other_owner() else { return Ok(()) };
        become_user(user, group).cannot("act as the owner of", &self.path)
    }

    /// Whether this process is root, and the home is another user's.
    pub fn belongs_to_another_user(&self) -> bool {
        self.other_owner().is_some()
    }

    /// Changes the owner of `path` to the home's owner. A root process that publishes or fetches
    /// stays root, so that it can access the files that it was given. It calls this for everything
    /// that it writes in the home.
    pub(super) fn hand_to_owner(&self, path: &Path) -> io::Result<()> {
        self.other_owner().map_or(Ok(()), |(user, group)| set_owner(path, Some(user), Some(group)))
    }

    /// Fails if root is about to open another user's store, because sled creates files whose owner
    /// we cannot change.
    pub(super) fn check_is_own(&self) -> Result<()> {
        let Some((user, _)) = self.other_owner() else { return Ok(()) };
        let name = name_of_user(user).unwrap_or_else(|| format!("'#{user}'"));
        Err(Error::OtherOwner { home: self.path.clone(), user: name })
    }

    /// The home's owner, if this process is root and the home belongs to another user. The owner of
    /// the `version` file takes precedence over the owner of the folder, because root in a
    /// container may well have created a home in another user's folder.
    fn other_owner(&self) -> Option<(u32, u32)> {
        is_root().then_some(())?;
        let status =
            fs::metadata(self.path.join("version")).or_else(|_| fs::metadata(&self.path)).ok()?;
        (status.uid() != 0).then(|| (status.uid(), status.gid()))
    }
}
