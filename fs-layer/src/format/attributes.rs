//! Modification times and modes, and how a *times tree* holds them.
//!
//! They are kept apart from the content, so that they do not change its id. A times tree has the
//! format of an ordinary published folder, so it is encrypted, leased and mirrored as content is.
//! For each entry of a folder of the content, its own folder has a symlink whose target spells out
//! the attributes. For each subfolder, it also has a folder. The top of the content counts as an
//! entry with an empty name.

use std::time::{Duration, SystemTime};

use chordfs_platform::posix::Stat;

use crate::{Entry, TreeNode};

/// The first byte of a name in a times tree, which says what the entry is. Attributes sort first.
const OF_ENTRY: u8 = b'a';
const OF_SUBFOLDER: u8 = b'd';
/// Set-user-ID, set-group-ID and the sticky bit are never kept.
const PERMISSIONS: u32 = 0o777;

/// When a file, a folder or a symlink was last modified, and who may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The modification time in Unix seconds, rounded down. It is negative before 1970.
    pub seconds: i64,
    /// The nanoseconds after that second.
    pub nanoseconds: u32,
    /// The nine permission bits.
    pub mode: u32,
}

/// What one entry of a times tree says.
pub(crate) enum Noted<'a> {
    Attributes(&'a [u8], Attributes),
    Subfolder(&'a [u8], crate::Folder),
}

impl Attributes {
    /// The modification time, unless this system cannot express it.
    pub fn modified(&self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let second = match self.seconds {
            0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
            _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
        };
        second?.checked_add(Duration::from_nanos(self.nanoseconds.into()))
    }

    #[allow(clippy::unnecessary_cast, reason = "the types of these fields differ between systems")]
    pub(crate) fn of(status: &Stat) -> Self {
        Self {
            seconds: status.st_mtime as i64,
            nanoseconds: status.st_mtime_nsec as u32,
            mode: status.st_mode as u32 & PERMISSIONS,
        }
    }

    /// The entry of a times tree that gives these attributes to `name`.
    pub(crate) fn entry(self, name: &[u8]) -> Entry {
        let text = format!("{}.{} {:o}", self.seconds, self.nanoseconds, self.mode);
        Entry { name: attributes_name(name), node: TreeNode::Symlink(text.into()) }
    }

    pub(crate) fn decode(node: &TreeNode) -> Option<Self> {
        let TreeNode::Symlink(text) = node else { return None };
        // A later release may add words.
        let mut words = str::from_utf8(text).ok()?.split(' ');
        let (seconds, nanoseconds) = words.next()?.split_once('.')?;
        Some(Self {
            seconds: seconds.parse().ok()?,
            nanoseconds: nanoseconds.parse().ok().filter(|part| *part < 1_000_000_000)?,
            mode: u32::from_str_radix(words.next()?, 8).ok()? & PERMISSIONS,
        })
    }
}

impl<'a> Noted<'a> {
    /// `None` for an entry that this release does not understand.
    pub fn of(entry: &'a Entry) -> Option<Self> {
        match (entry.name.split_first()?, &entry.node) {
            ((_, b"." | b".."), _) => None,
            ((&OF_ENTRY, name), node) => Some(Self::Attributes(name, Attributes::decode(node)?)),
            ((&OF_SUBFOLDER, name), TreeNode::Folder(folder)) => {
                Some(Self::Subfolder(name, *folder))
            }
            _ => None,
        }
    }
}

pub(crate) fn attributes_name(name: &[u8]) -> Vec<u8> {
    [&[OF_ENTRY], name].concat()
}

pub(crate) fn subfolder_name(name: &[u8]) -> Vec<u8> {
    [&[OF_SUBFOLDER], name].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(text: &str) -> Option<Attributes> {
        Attributes::decode(&TreeNode::Symlink(text.into()))
    }

    #[test]
    fn a_time_before_1970_survives_and_special_bits_do_not() {
        let own = Attributes { seconds: -2, nanoseconds: 500_000_000, mode: 0o750 };
        assert_eq!(Attributes::decode(&own.entry(b"a").node), Some(own));
        assert_eq!(own.modified(), Some(SystemTime::UNIX_EPOCH - Duration::from_millis(1500)));
        assert_eq!(decode("-2.500000000 6750 later"), Some(own));
        assert_eq!([decode("1.1000000000 644"), decode("1 644"), decode("1.0 9")], [None; 3]);
    }
}
