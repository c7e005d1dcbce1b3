//! Finding out by trial which names a disk can hold. Drivers differ too much to go by their kind.
//! Everything here blocks.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::{ffi::OsStrExt, fs::symlink},
    path::PathBuf,
};

use rustix::io::Errno;

use super::remove_all;
use crate::{Error, error::BestEffort};

/// The longest name that the usual disks of Unix take.
const NAME_MAX: usize = 255;
/// Some disks take less than that, such as those that encrypt names.
const SURELY_SHORT: usize = 128;

/// Why a disk cannot hold an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Misfit {
    Name,
    LongName,
    Symlink,
    /// It takes the name for that of an earlier entry.
    Clash,
}

/// A scratch folder on the disk. It is removed when this is dropped.
pub(super) struct Trial {
    folder: PathBuf,
    /// Whether the disk refuses or confuses any names that the usual disks of Unix take.
    pub is_picky: bool,
    takes_symlinks: bool,
}

impl Misfit {
    /// What the failure to create `name` says about the disk, if anything. Each driver has another error.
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
        let takes_symlinks = symlink("nowhere", folder.join("link")).is_ok();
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

    /// `alike` is an earlier name in the same folder that differs only in case or accents.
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
        let paths = names.iter().map(|name| self.folder.join(OsStr::from_bytes(name)));
        let mut created = Vec::new();
        let outcome = paths
            .into_iter()
            .try_for_each(|path| fs::File::create_new(&path).map(|_| created.push(path)));
        created.iter().for_each(|path| fs::remove_file(path).or_log("remove a trial's file"));
        outcome.map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        remove_all(&self.folder).or_log("remove a trial");
    }
}

/// Whether some disk from Windows, or one with a narrow character set, may refuse `name`.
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
        || matches!(name.last(), Some(b'.' | b' '))
        || name.iter().any(|byte| !(b' '..=b'~').contains(byte) || br#""*:<>?\|"#.contains(byte))
}
