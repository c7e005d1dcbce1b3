//! Keeping a home its owner's when root runs a command on it, as `sudo chordfs --home H` does.
//! One file of root's in it would keep the owner's node from starting.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, lchown},
    path::Path,
};

use nix::unistd::{Gid, Uid, User, geteuid, setgid, setuid};

use super::Home;
use crate::error::{Error, IoContext, Result};

impl Home {
    /// If this process is root and the home is someone else's, drops its privileges to theirs for
    /// good. Files that it then writes there stay usable by the home's node.
    ///
    /// # Errors
    /// [`Error::Io`] if the system refuses the change of user.
    pub fn become_owner(&self) -> Result<()> {
        let Some((user, group)) = self.other_owner() else { return Ok(()) };
        let name = User::from_uid(user)
            .ok()
            .flatten()
            .and_then(|user| std::ffi::CString::new(user.name).ok());
        chordfs_platform::process::take_groups(name.as_deref(), group.as_raw())
            .and_then(|()| Ok(setgid(group).and_then(|()| setuid(user))?))
            .cannot("act as the owner of", &self.path)
    }

    /// Gives `path` to the home's owner. A root process that publishes or fetches stays root, so
    /// that it can reach the files it was told to, and calls this for what it writes in the home.
    pub(super) fn hand_to_owner(&self, path: &Path) -> io::Result<()> {
        self.other_owner()
            .map_or(Ok(()), |(user, group)| lchown(path, Some(user.as_raw()), Some(group.as_raw())))
    }

    /// Keeps root from opening another user's store: sled makes files that cannot be handed over.
    pub(super) fn check_is_own(&self) -> Result<()> {
        let Some((user, _)) = self.other_owner() else { return Ok(()) };
        let name = User::from_uid(user)
            .ok()
            .flatten()
            .map_or_else(|| format!("'#{user}'"), |user| user.name);
        Err(Error::OtherOwner { home: self.path.clone(), user: name })
    }

    /// Whoever made the home owns it. A container's root may well have made one in another's folder.
    fn other_owner(&self) -> Option<(Uid, Gid)> {
        geteuid().is_root().then_some(())?;
        let status =
            fs::metadata(self.path.join("version")).or_else(|_| fs::metadata(&self.path)).ok()?;
        (status.uid() != 0).then(|| (status.uid().into(), status.gid().into()))
    }
}
