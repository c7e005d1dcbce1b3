//! Walking a local folder in name order, with few folders open, while other programs change it.

use std::{ffi::OsStr, fs, io, path::PathBuf, vec};

use chordfs_platform::{
    fs::{Inode, id_at, open},
    path::{Resolve, slashed},
    posix::{
        AsFd, AtFlags, Errno, FileType, Mode, OFlags, OwnedFd, Stat, fstat, openat, readlinkat,
        statat,
    },
};

use super::{
    PackOptions, Skipped, Top, Unfollowed,
    exclude::Filter,
    gitignore::GitRules,
    links::{self, Visits},
};
use crate::{
    Attributes, Error,
    error::Doing,
    long_paths::{self, MAX_PATH_LEN},
};

/// If more than this many entries vanish during the walk, and more vanish than remain, the folder
/// is assumed to be being emptied.
const FEW_VANISHED: u64 = 16;

/// The device and inode of a folder, which identify it on this machine.
pub(super) type FolderId = (u64, u64);

pub(super) enum Event {
    Enter,
    /// The end of the folder with this name. The top one has an empty name.
    Leave(Vec<u8>),
    File(Vec<u8>, fs::File),
    /// A file, in a walk [without opening files](Tree::without_opening_files).
    Unopened(Vec<u8>, Stat),
    /// A symlink's name, its target, and the reason why readers cannot follow it, if there is one.
    Symlink(Vec<u8>, Vec<u8>, Option<Unfollowed>),
    Skip(PathBuf, Skipped),
}

pub(super) struct Tree<'a> {
    filter: &'a mut Filter,
    git_rules: Option<GitRules>,
    top: &'a Top,
    secret_folder: Option<(PathBuf, FolderId)>,
    secret_marks: &'static [&'static str],
    is_secret_file: Option<fn(&[u8], &fs::File) -> bool>,
    /// `None` unless symlinks are followed.
    visits: Option<Visits>,
    /// The folder that is being read, and its path from the top.
    here: OwnedFd,
    path: Vec<u8>,
    levels: Vec<Level>,
    /// How many listed entries still existed when they were visited, and how many had vanished.
    found: u64,
    vanished: u64,
    opens_files: bool,
}

struct Level {
    name: Vec<u8>,
    id: FolderId,
    unread: vec::IntoIter<(Vec<u8>, FileType)>,
    /// The parent folder, kept open if this folder was entered through a symlink, because `..` then
    /// does not lead back.
    parent: Option<OwnedFd>,
    /// The folder's real path from the top, if it lies inside the top and was reached through a
    /// symlink.
    real_path: Option<Vec<u8>>,
    vanished_before: u64,
}

impl<'a> Tree<'a> {
    pub fn new(top: &'a Top, options: &PackOptions, filter: &'a mut Filter) -> Result<Self, Error> {
        let secret_folder = options
            .secret_folder
            .as_ref()
            .and_then(|path| Some((path.resolved().ok()?, id_at(path)?)));
        let (here, id) = open(&top.path).and_then(identified).doing("read", || &top.path)?;
        let mut tree = Self {
            filter,
            git_rules: options.honours_gitignore.then(|| GitRules::above(&top.path)).transpose()?,
            top,
            secret_folder,
            secret_marks: options.secret_marks,
            is_secret_file: options.is_secret_file,
            visits: options.follows_links.then(Visits::default),
            here,
            path: Vec::new(),
            levels: Vec::new(),
            found: 0,
            vanished: 0,
            opens_files: true,
        };
        if tree.is_secret(id) {
            return Err(io::Error::other(Skipped::Secrets.to_string())).doing("read", || &top.path);
        }
        tree.push_level(Vec::new(), id, None, None)?;
        Ok(tree)
    }

    pub fn without_opening_files(self) -> Self {
        Self { opens_files: false, ..self }
    }

    /// The path from the top of `name`, an entry of the folder that is being read.
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        long_paths::join(&self.path, name)
    }

    /// The attributes of the folder that is being read.
    pub fn attributes_here(&self) -> Result<Attributes, Error> {
        Ok(Attributes::of(&fstat(&self.here).doing("read", || self.shown(b""))?))
    }

    /// The attributes of the symlink `name`, unless it has vanished.
    pub fn attributes_of_symlink(&self, name: &[u8]) -> Option<Attributes> {
        Some(Attributes::of(&statat(&self.here, name, AtFlags::SYMLINK_NOFOLLOW).ok()?))
    }

    /// Returns the path to show in messages for `name`, an entry of the folder that is being read.
    pub fn shown(&self, name: &[u8]) -> PathBuf {
        long_paths::shown(&self.top.path, &self.path_of(name))
    }

    pub fn next_event(&mut self) -> Result<Option<Event>, Error> {
        while let Some(level) = self.levels.last_mut() {
            let Some((name, listed)) = level.unread.next() else { return self.leave().map(Some) };
            let event = match self.visit(&name, listed) {
                // The entry was replaced by one of another type after the folder was listed, so
                // look up its type again.
                Err(error) if is_among(&error, &[Errno::LOOP, Errno::NOTDIR, Errno::INVAL]) => {
                    self.visit(&name, FileType::Unknown)
                }
                event => event,
            };
            match event {
                Ok(None) => {}
                Err(error) if is_among(&error, &[Errno::NOENT]) => {
                    self.vanished += 1;
                    return Ok(Some(Event::Skip(self.shown(&name), Skipped::Vanished)));
                }
                event => {
                    self.found += 1;
                    return event;
                }
            }
        }
        Ok(None)
    }

    pub fn has_unmatched_patterns(&self) -> bool {
        self.filter.has_unmatched()
    }

    fn is_secret(&self, id: FolderId) -> bool {
        self.secret_folder.as_ref().is_some_and(|(_, secret)| *secret == id)
    }

    /// `path` is relative to the top folder, and ends in `name`.
    fn is_excluded(&mut self, path: &[u8], name: &[u8], is_folder: bool) -> bool {
        self.filter.excludes(&long_paths::join(&self.top.name, path), name, is_folder)
            // When several folders are published together, a pattern may also be relative to one of
            // those folders.
            || (!self.top.name.is_empty() && self.filter.excludes(path, name, is_folder))
            || self.git_rules.as_ref().is_some_and(|rules| rules.excludes(path, name, is_folder))
    }

    fn kind_of(&self, name: &[u8], flags: AtFlags) -> Result<FileType, Error> {
        let status = statat(&self.here, name, flags).doing("read", || self.shown(name))?;
        Ok(FileType::from_raw_mode(status.st_mode))
    }

    /// Returns the event for the entry `name`, or `None` if the entry is excluded.
    fn visit(&mut self, name: &[u8], mut kind: FileType) -> Result<Option<Event>, Error> {
        if kind == FileType::Unknown {
            kind = self.kind_of(name, AtFlags::SYMLINK_NOFOLLOW)?;
        }
        let is_link = kind == FileType::Symlink;
        if is_link && self.visits.is_some() {
            kind = match self.kind_of(name, AtFlags::empty()) {
                Err(error) if is_among(&error, &[Errno::NOENT, Errno::NOTDIR, Errno::LOOP]) => kind,
                reached => reached?,
            };
        }
        let path = long_paths::join(&self.path, name);
        if self.is_excluded(&path, name, kind == FileType::Directory) {
            return Ok(None);
        }
        if path.len() > MAX_PATH_LEN {
            return Err(Errno::NAMETOOLONG).doing("read", || self.shown(name));
        }
        let is_followed = is_link && kind != FileType::Symlink;
        let folder = self.levels.last().and_then(|level| level.real_path.as_ref());
        let mut real_path = folder.map(|folder| long_paths::join(folder, name));
        if real_path
            .as_ref()
            .is_some_and(|real| self.is_excluded(real, name, kind == FileType::Directory))
        {
            return Ok(None);
        }
        if is_followed {
            let reached = self.shown(name).resolved().doing("follow", || self.shown(name))?;
            if self.secret_folder.as_ref().is_some_and(|(secrets, _)| reached.starts_with(secrets))
            {
                return Ok(Some(Event::Skip(self.shown(name), Skipped::Secrets)));
            }
            // An excluded entry must not be published under another name through a symlink.
            let inside = reached.strip_prefix(&self.top.whole_path).ok();
            let names = Vec::from_iter(inside.into_iter().flatten().map(OsStr::as_encoded_bytes));
            if self.is_any_excluded(&names, kind == FileType::Directory) {
                return self.symlink(name, Some(Unfollowed::Excluded)).map(Some);
            }
            real_path = inside.map(slashed);
        }
        let shown = || self.shown(name);
        // Without `NONBLOCK`, the open would hang if a FIFO had just replaced the file.
        let flags = OFlags::CLOEXEC
            | OFlags::NONBLOCK
            | if is_followed { OFlags::empty() } else { OFlags::NOFOLLOW };
        let open = |flags| {
            openat(&self.here, name, flags, Mode::empty()).map(fs::File::from).doing("read", shown)
        };
        Ok(Some(match kind {
            FileType::RegularFile if self.opens_files => match open(flags)? {
                file if self.is_secret_file.is_some_and(|is_secret| is_secret(name, &file)) => {
                    Event::Skip(shown(), Skipped::SecretFile)
                }
                file => Event::File(name.into(), file),
            },
            FileType::RegularFile => {
                let status = statat(&self.here, name, AtFlags::empty());
                Event::Unopened(name.into(), status.doing("read", shown)?)
            }
            FileType::Symlink => {
                self.symlink(name, self.visits.is_some().then_some(Unfollowed::Dangling))?
            }
            FileType::Directory => {
                let folder = identified(open(flags | OFlags::DIRECTORY)?).doing("read", shown)?;
                self.enter(name, folder, is_followed, real_path)?
            }
            _ => Event::Skip(shown(), Skipped::Special),
        }))
    }

    /// Returns the event for the symlink `name`. `flaw` is a problem that the caller has already
    /// found with it.
    fn symlink(&mut self, name: &[u8], flaw: Option<Unfollowed>) -> Result<Event, Error> {
        let target = readlinkat(&self.here, name, Vec::new())
            .doing("read", || self.shown(name))?
            .into_bytes();
        let flaw = flaw.or_else(|| self.flaw_of(name, &target));
        Ok(Event::Symlink(name.into(), target, flaw))
    }

    fn flaw_of(&mut self, name: &[u8], target: &[u8]) -> Option<Unfollowed> {
        let folder = long_paths::join(&self.top.name, &self.path);
        let Some(names) = links::resolve(&folder, target) else {
            return Some(Unfollowed::LeadsOut);
        };
        let inside = match names.split_first() {
            Some((first, rest)) if !self.top.name.is_empty() && **first == self.top.name => rest,
            Some((first, _)) if !self.top.name.is_empty() => {
                return (!self.top.neighbours.iter().any(|other| other == first))
                    .then_some(Unfollowed::LeadsOut);
            }
            _ => &names[..],
        };
        let ends_in_folder = self.kind_of(name, AtFlags::empty()).ok()? == FileType::Directory;
        self.is_any_excluded(inside, ends_in_folder).then_some(Unfollowed::Excluded)
    }

    /// Whether the path `names`, relative to the top folder, or any folder along it is excluded.
    fn is_any_excluded(&mut self, names: &[&[u8]], ends_in_folder: bool) -> bool {
        let mut path = Vec::new();
        names.iter().enumerate().any(|(at, name)| {
            path = long_paths::join(&path, name);
            self.is_excluded(&path, name, ends_in_folder || at + 1 < names.len())
        })
    }

    fn enter(
        &mut self,
        name: &[u8],
        (folder, id): (OwnedFd, FolderId),
        is_link: bool,
        real_path: Option<Vec<u8>>,
    ) -> Result<Event, Error> {
        let has = |mark: &&str| statat(&folder, *mark, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        if self.is_secret(id)
            || (!self.secret_marks.is_empty() && self.secret_marks.iter().all(has))
        {
            return Ok(Event::Skip(self.shown(name), Skipped::Secrets));
        }
        // Detect loops for real folders too: after a symlink to a folder above the top, the walk
        // comes back here through real folders.
        if self.visits.is_some() && self.levels.iter().any(|level| level.id == id) {
            return match is_link {
                true => self.symlink(name, Some(Unfollowed::Loops)),
                false => Ok(Event::Skip(self.shown(name), Skipped::Loop)),
            };
        }
        if let Some(visits) = self.visits.as_mut().filter(|_| is_link) {
            let nested = self.levels.iter().filter(|level| level.parent.is_some()).count();
            visits.note(id, nested).doing("follow", || self.shown(name))?;
        }
        let parent = std::mem::replace(&mut self.here, folder);
        self.path = long_paths::join(&self.path, name);
        self.push_level(name.into(), id, is_link.then_some(parent), real_path)
            .map(|()| Event::Enter)
    }

    fn push_level(
        &mut self,
        name: Vec<u8>,
        id: FolderId,
        parent: Option<OwnedFd>,
        real_path: Option<Vec<u8>>,
    ) -> Result<(), Error> {
        let shown = || long_paths::shown(&self.top.path, &self.path);
        let unread = match long_paths::list(self.here.as_fd()) {
            // The folder was removed just after it was opened.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            listed => listed.doing("read", shown)?,
        };
        self.levels.push(Level {
            name,
            id,
            unread: unread.into_iter(),
            parent,
            real_path,
            vanished_before: self.vanished,
        });
        self.git_rules.as_mut().map_or(Ok(()), |rules| rules.enter(self.levels.len(), &self.path))
    }

    fn leave(&mut self) -> Result<Event, Error> {
        self.git_rules.iter_mut().for_each(|rules| rules.leave(self.levels.len()));
        let Some(level) = self.levels.pop() else { return Ok(Event::Leave(Vec::new())) };
        let above = self.levels.last().map(|above| above.id);
        // Single files may vanish during the walk. It is an error if a path that the caller named,
        // or a mounted drive, vanishes or is emptied.
        if above.is_none_or(|above| above.0 != level.id.0) && self.vanished > level.vanished_before
        {
            let path = long_paths::shown(&self.top.path, &self.path);
            if id_at(&path) != Some(level.id) || self.vanished > self.found.max(FEW_VANISHED) {
                return Err(Error::Removed(path));
            }
        }
        self.path.truncate(self.path.len().saturating_sub(level.name.len() + 1));
        if let Some(above) = above {
            self.here = level.parent.map_or_else(|| self.reopen(above), Ok)?;
        }
        Ok(Event::Leave(level.name))
    }

    /// Reopens the folder at `self.path`. That is normally `..` of `here`. If `here` has been moved
    /// or removed, the folder is opened by its path instead.
    fn reopen(&self, id: FolderId) -> Result<OwnedFd, Error> {
        let shown = || long_paths::shown(&self.top.path, &self.path);
        let check = |opened: io::Result<OwnedFd>| {
            opened.map(fs::File::from).and_then(identified).ok().filter(|(_, found)| *found == id)
        };
        let by_path = || long_paths::open_folder(open(&self.top.path)?.as_fd(), &self.path);
        let found =
            check(long_paths::open_folder(self.here.as_fd(), b"..")).or_else(|| check(by_path()));
        found.map(|(folder, _)| folder).ok_or_else(|| Error::Changed(shown()))
    }
}

fn identified(folder: fs::File) -> io::Result<(OwnedFd, FolderId)> {
    let Inode { id, .. } = Inode::of(&folder, &folder.metadata()?)?;
    Ok((folder.into(), id))
}

fn is_among(error: &Error, causes: &[Errno]) -> bool {
    matches!(error, Error::Io { source, .. } if Errno::from_io_error(source).is_some_and(|cause| causes.contains(&cause)))
}
