//! Finding out which names a file system can store by trying to create them, because drivers differ
//! too much to decide by file system type. All functions here do blocking I/O.

use std::{fs, io, path::PathBuf};

use chordfs_platform::{
    fs::open,
    path::is_plain_name,
    posix::{AtFlags, Errno, Mode, OFlags, openat, symlinkat, unlinkat},
};

use super::remove_all;
use crate::{Error, error::BestEffort};

/// The longest name that common Unix file systems accept.
const NAME_MAX: usize = 255;
/// Names up to this length are assumed to fit. Some file systems, such as those that encrypt names,
/// have a lower limit than `NAME_MAX`.
const SURELY_SHORT: usize = 128;

/// Why a disk cannot hold an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Misfit {
    Name,
    LongName,
    Symlink,
    /// The file system treats the name as equal to the name of an earlier entry.
    Clash,
}

/// A scratch folder on the disk. It is removed when this is dropped.
pub(super) struct Trial {
    folder: PathBuf,
    /// Whether the file system refuses symlinks, or refuses or confuses any names that common Unix
    /// file systems accept.
    pub is_picky: bool,
    takes_symlinks: bool,
}

impl Misfit {
    /// Returns the limitation of the file system that explains the failure to create `name`, if
    /// any. Different drivers report it with different errors.
    pub fn of(error: Errno, name: &[u8]) -> Option<Self> {
        match error {
            Errno::NAMETOOLONG => Some(Self::LongName),
            Errno::INVAL | Errno::NOENT | Errno::ILSEQ if is_odd(name) => Some(Self::Name),
            _ => None,
        }
    }

    pub fn why(self) -> &'static str {
        match self {
            Self::Name => "this disk does not allow such a name",
            Self::LongName => "its name is too long for this disk",
            Self::Symlink if cfg!(windows) => {
                "it is a symlink, and chordfs creates none on Windows"
            }
            Self::Symlink => "it is a symlink, and this disk cannot hold any",
            Self::Clash => {
                "this disk ignores case or accents, and its folder has such a name already"
            }
        }
    }

    /// The error for the entry at `path`, inside a download.
    pub fn at(self, path: PathBuf) -> Error {
        match self {
            Self::Clash => Error::Clash(path),
            _ => Error::Io {
                action: "create",
                path,
                source: io::Error::new(io::ErrorKind::Unsupported, self.why()),
            },
        }
    }
}

impl Trial {
    pub fn new(folder: PathBuf) -> io::Result<Self> {
        remove_all(&folder).or_log("remove an earlier trial");
        fs::create_dir(&folder)?;
        let takes_symlinks = symlinkat(&b"nowhere"[..], open(&folder)?, "link").is_ok();
        let mut trial = Self { folder, is_picky: false, takes_symlinks };
        let awkward: [&[u8]; 5] = [
            "A\u{e9}".as_bytes(),
            "a\u{e9}".as_bytes(),
            "ae\u{301}".as_bytes(),
            b"<:\\?*|\"\x01\xff. ",
            &[b'x'; NAME_MAX],
        ];
        trial.is_picky = !takes_symlinks || trial.create(&awkward).is_err();
        fs::remove_file(trial.folder.join("link")).or_log("remove a trial's symlink");
        Ok(trial)
    }

    /// Returns why the file system cannot store the entry `name`, or `None` if it can. `alike` is
    /// an earlier name in the same folder that differs only in case or accents.
    pub fn judge(&self, name: &[u8], is_symlink: bool, alike: Option<&[u8]>) -> Option<Misfit> {
        if is_symlink && !self.takes_symlinks {
            return Some(Misfit::Symlink);
        }
        let is_doubtful =
            name.len() > NAME_MAX || (self.is_picky && (is_odd(name) || name.len() > SURELY_SHORT));
        let refusal = is_doubtful.then(|| self.create(&[name]).err()).flatten();
        let clashes =
            || alike.is_some_and(|alike| self.create(&[alike, name]) == Err(Errno::EXIST));
        refusal
            .and_then(|error| Misfit::of(error, name))
            .or_else(|| clashes().then_some(Misfit::Clash))
    }

    /// Creates `names` side by side, and removes them again.
    fn create(&self, names: &[&[u8]]) -> Result<(), Errno> {
        let folder = open(&self.folder)
            .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
        let (flags, mut created) =
            (OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC, Vec::new());
        let outcome = names.iter().try_for_each(|name| {
            openat(&folder, *name, flags, Mode::RWXU).map(|_| created.push(*name))
        });
        for name in created {
            unlinkat(&folder, name, AtFlags::empty()).or_log("remove a trial's file");
        }
        outcome
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        remove_all(&self.folder).or_log("remove a trial");
    }
}

/// Whether a Windows file system, or one with a limited character set, may refuse `name`.
fn is_odd(name: &[u8]) -> bool {
    let stem = name.split(|byte| *byte == b'.').next().unwrap_or_default().to_ascii_lowercase();
    let is_device = matches!(
        &stem[..],
        b"con"
            | b"prn"
            | b"aux"
            | b"nul"
            | [b'c', b'o', b'm', b'0'..=b'9']
            | [b'l', b'p', b't', b'0'..=b'9']
    );
    is_device
        || !is_plain_name(name)
        || matches!(name.last(), Some(b'.' | b' '))
        || name.iter().any(|byte| !(b' '..=b'~').contains(byte) || br#""*:<>?\|"#.contains(byte))
}
