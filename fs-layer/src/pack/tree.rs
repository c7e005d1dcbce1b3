//! Walking a local folder in name order, with two folders open at most.

use std::{
    fs, io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
    vec,
};

use rustix::{
    fs::{AtFlags, FileType, Mode, OFlags, openat, readlinkat, statat},
    io::Errno,
};

use super::{PackOptions, Skipped, Top, exclude::Filter, gitignore::GitRules};
use crate::{
    Error,
    error::Doing,
    long_paths::{self, MAX_PATH_LEN},
};

/// Tells a folder from every other on the machine: its device and inode.
pub(super) type FolderId = (u64, u64);

pub(super) enum Event {
    Enter,
    /// The end of the folder with this name. The top one has an empty name.
    Leave(Vec<u8>),
    File(Vec<u8>, fs::File),
    Symlink(Vec<u8>, Vec<u8>),
    Skip(PathBuf, Skipped),
}

pub(super) struct Tree<'a> {
    filter: &'a mut Filter,
    git_rules: Option<GitRules>,
    /// Where the top folder is in the content.
    top_name: &'a [u8],
    top_path: &'a Path,
    top: OwnedFd,
    secret_folder: Option<FolderId>,
    /// The folder that is being read, and its path from the top.
    here: OwnedFd,
    path: Vec<u8>,
    levels: Vec<Level>,
}

struct Level {
    name: Vec<u8>,
    id: FolderId,
    unread: vec::IntoIter<(Vec<u8>, FileType)>,
}

impl<'a> Tree<'a> {
    pub fn new(
        named: &'a Top,
        options: &PackOptions,
        filter: &'a mut Filter,
    ) -> Result<Self, Error> {
        let top_path = &*named.path;
        let top = OwnedFd::from(fs::File::open(top_path).doing("read", || top_path)?);
        let secret_folder = options.secret_folder.as_ref().and_then(|path| fs::metadata(path).ok());
        let secret_folder = secret_folder.map(|folder| (folder.dev(), folder.ino()));
        let (here, id) = open(&top, b"").doing("read", || top_path)?;
        if Some(id) == secret_folder {
            return Err(io::Error::other(Skipped::Secrets.to_string()))
                .doing("publish", || top_path);
        }
        let mut tree = Self {
            filter,
            git_rules: options.honours_gitignore.then(|| GitRules::above(top_path)).transpose()?,
            top_name: &named.name,
            top_path,
            top,
            secret_folder,
            here,
            path: Vec::new(),
            levels: Vec::new(),
        };
        tree.push_level(Vec::new(), id)?;
        Ok(tree)
    }

    /// What to call `name`, in the folder that is being read, in a message.
    pub fn shown(&self, name: &[u8]) -> PathBuf {
        long_paths::shown(self.top_path, &long_paths::join(&self.path, name))
    }

    pub fn next_event(&mut self) -> Result<Option<Event>, Error> {
        while let Some(level) = self.levels.last_mut() {
            let Some((name, mut kind)) = level.unread.next() else { return self.leave().map(Some) };
            if kind == FileType::Unknown {
                let status = statat(&self.here, &name[..], AtFlags::SYMLINK_NOFOLLOW);
                kind = FileType::from_raw_mode(status.doing("read", || self.shown(&name))?.st_mode);
            }
            if !self.is_excluded(&name, kind == FileType::Directory) {
                return self.visit(name, kind).map(Some);
            }
        }
        Ok(None)
    }

    pub fn has_unmatched_patterns(&self) -> bool {
        self.filter.unmatched().next().is_some()
    }

    fn is_excluded(&mut self, name: &[u8], is_folder: bool) -> bool {
        let path = long_paths::join(&self.path, name);
        self.filter.excludes(&long_paths::join(self.top_name, &path), name, is_folder)
            // One of several folders is still what a path inside is written from.
            || (!self.top_name.is_empty() && self.filter.excludes(&path, name, is_folder))
            || self.git_rules.as_ref().is_some_and(|rules| rules.excludes(&path, name, is_folder))
    }

    fn visit(&mut self, name: Vec<u8>, kind: FileType) -> Result<Event, Error> {
        let shown = || self.shown(&name);
        if self.path.len() + name.len() >= MAX_PATH_LEN {
            return Err(Errno::NAMETOOLONG).doing("read", shown);
        }
        Ok(match kind {
            FileType::RegularFile => {
                // Without NONBLOCK, a FIFO that has just taken the file's place would hang this.
                let flags = OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
                let file =
                    openat(&self.here, &name[..], flags, Mode::empty()).doing("read", shown)?;
                Event::File(name, file.into())
            }
            FileType::Symlink => {
                let target = readlinkat(&self.here, &name[..], Vec::new()).doing("read", shown)?;
                Event::Symlink(name, target.into_bytes())
            }
            FileType::Directory => {
                let (folder, id) = open(&self.here, &name).doing("read", shown)?;
                if Some(id) == self.secret_folder {
                    return Ok(Event::Skip(shown(), Skipped::Secrets));
                }
                (self.here, self.path) = (folder, long_paths::join(&self.path, &name));
                self.push_level(name, id)?;
                Event::Enter
            }
            _ => Event::Skip(shown(), Skipped::Special),
        })
    }

    fn push_level(&mut self, name: Vec<u8>, id: FolderId) -> Result<(), Error> {
        let unread = long_paths::list(self.here.as_fd())
            .doing("read", || long_paths::shown(self.top_path, &self.path))?;
        self.levels.push(Level { name, id, unread: unread.into_iter() });
        self.git_rules.as_mut().map_or(Ok(()), |rules| rules.enter(self.levels.len(), &self.path))
    }

    fn leave(&mut self) -> Result<Event, Error> {
        self.git_rules.iter_mut().for_each(|rules| rules.leave(self.levels.len()));
        let name = self.levels.pop().map(|level| level.name).unwrap_or_default();
        self.path.truncate(self.path.len().saturating_sub(name.len() + 1));
        if let Some(parent) = self.levels.last().filter(|parent| parent.unread.len() > 0) {
            let shown = || long_paths::shown(self.top_path, &self.path);
            let (folder, id) = open(&self.top, &self.path).doing("read", shown)?;
            if id != parent.id {
                return Err(Error::Changed(shown()));
            }
            self.here = folder;
        }
        Ok(Event::Leave(name))
    }
}

fn open(from: &OwnedFd, path: &[u8]) -> io::Result<(OwnedFd, FolderId)> {
    let folder = fs::File::from(long_paths::open_folder(from.as_fd(), path)?);
    let status = folder.metadata()?;
    Ok((folder.into(), (status.dev(), status.ino())))
}
