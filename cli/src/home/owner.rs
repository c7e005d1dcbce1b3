//! Keeping a home its owner's when root runs a command on it, as `sudo chordfs --home H` does.
//! One file of root's in it would keep the owner's node from starting.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, lchown},
    path::Path,
};

use anyhow::{Context, Result, bail};
use nix::unistd::{Gid, Uid, User, geteuid, initgroups, setgid, setgroups, setuid};

use super::Home;

impl Home {
    /// Makes this process the home's owner, if it is root and that is someone else.
    pub fn become_owner(&self) -> Result<()> {
        let Some((user, group)) = self.other_owner() else { return Ok(()) };
        let name = User::from_uid(user)
            .ok()
            .flatten()
            .and_then(|user| std::ffi::CString::new(user.name).ok());
        name.map_or_else(|| setgroups(&[group]), |name| initgroups(&name, group))
            .and_then(|()| setgid(group))
            .and_then(|()| setuid(user))
            .with_context(|| format!("cannot act as user {user}, who owns {}", self.path.display()))
    }

    /// For a process that stays root, to read and write the files that it was told to.
    pub(super) fn hand_to_owner(&self, path: &Path) -> io::Result<()> {
        self.other_owner()
            .map_or(Ok(()), |(user, group)| lchown(path, Some(user.as_raw()), Some(group.as_raw())))
    }

    /// sled makes files of its own, which could not be handed over.
    pub(super) fn check_is_own(&self) -> Result<()> {
        let Some((user, _)) = self.other_owner() else { return Ok(()) };
        let name = User::from_uid(user)
            .ok()
            .flatten()
            .map_or_else(|| format!("'#{user}'"), |user| user.name);
        bail!(
            "{} belongs to another user, and root would leave files there that they cannot use; \
             start its node, or run this with `sudo -u {name}`",
            self.path.display()
        )
    }

    /// Whoever made the home owns it. A container's root may well have made one in another's folder.
    fn other_owner(&self) -> Option<(Uid, Gid)> {
        geteuid().is_root().then_some(())?;
        let status =
            fs::metadata(self.path.join("version")).or_else(|_| fs::metadata(&self.path)).ok()?;
        (status.uid() != 0).then(|| (status.uid().into(), status.gid().into()))
    }
}
