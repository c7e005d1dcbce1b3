//! What can be published: one source, or several paths as one folder.

use std::{
    collections::HashMap,
    fmt,
    io::Read,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use chordfs_platform::path::Resolve;

use crate::{ParseError, Printable};

/// What to publish.
pub enum Source {
    /// A file, a folder or a pipe. If the path itself is a symlink, it is followed. Symlinks inside
    /// a folder are followed only if the options say so.
    Path(PathBuf),
    /// A stream, which becomes a file.
    Reader(Box<dyn Read + Send>),
    /// The contents of a file.
    Bytes(Bytes),
}

/// A [`Source`], or several paths that become one folder.
pub struct Input(pub(crate) Sources);

pub(crate) enum Sources {
    One(Source),
    /// Sorted by name.
    Several(Vec<Top>),
}

/// A path that the caller named, and its place in the content.
#[derive(Clone)]
pub(crate) struct Top {
    /// The entry's name in the content. Empty if this path is the whole content.
    pub name: Vec<u8>,
    pub path: PathBuf,
    pub whole_path: PathBuf,
    /// The names of all the paths that are published together in one folder, including this one.
    pub neighbours: Arc<[Vec<u8>]>,
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => f.debug_tuple("Path").field(path).finish(),
            Self::Reader(_) => f.debug_tuple("Reader").finish_non_exhaustive(),
            Self::Bytes(bytes) => write!(f, "Bytes({} bytes)", bytes.len()),
        }
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Sources::One(source) => source.fmt(f),
            Sources::Several(_) => f.debug_list().entries(self.paths()).finish(),
        }
    }
}

impl From<Source> for Input {
    fn from(source: Source) -> Self {
        Self(Sources::One(source))
    }
}

impl Input {
    /// A folder that holds each of `paths` under its last component, as `cp` would fill it. Fails
    /// if two different paths have the same name, or if one path lies inside another.
    pub fn folder_of(paths: &[PathBuf]) -> Result<Self, ParseError> {
        let mut tops = Vec::new();
        for path in paths {
            let top = Top::whole(path);
            let name = path.file_name().or(top.whole_path.file_name());
            let nameless = || ParseError(format!("{} has no name to go by", Printable::path(path)));
            tops.push(Top { name: name.ok_or_else(nameless)?.as_encoded_bytes().into(), ..top });
        }
        tops.sort_by(|a, b| a.name.cmp(&b.name));
        tops.dedup_by(|a, b| a.name == b.name && a.whole_path == b.whole_path);
        let names: Arc<[_]> = tops.iter().map(|top| top.name.clone()).collect();
        tops.iter_mut().for_each(|top| top.neighbours = names.clone());
        let folders: HashMap<_, _> = tops.iter().map(|top| (&*top.whole_path, &top.path)).collect();
        for top in tops.iter().filter(|top| !top.path.is_symlink()) {
            if let Some(outer) =
                top.whole_path.ancestors().skip(1).find_map(|above| folders.get(above))
            {
                let (inner, outer) = (Printable::path(&top.path), Printable::path(outer));
                return Err(ParseError(format!(
                    "{inner} is inside {outer} already; if the shell made it of a pattern, put that in quotes"
                )));
            }
        }
        match tops.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some([one, other]) => Err(ParseError(format!(
                "{} and {} would have the same name in one folder",
                Printable::path(&one.path),
                Printable::path(&other.path)
            ))),
            _ => Ok(Self(Sources::Several(tops))),
        }
    }

    /// The paths that were named. A stream has none.
    pub fn paths(&self) -> Vec<&Path> {
        match &self.0 {
            Sources::One(Source::Path(path)) => vec![path],
            Sources::One(_) => Vec::new(),
            Sources::Several(tops) => tops.iter().map(|top| &*top.path).collect(),
        }
    }

    /// The name of the input if it is a single file or folder. Returns `None` for a stream and for
    /// several paths. This accesses the disk, so it blocks.
    pub fn file_name(&self) -> Option<Vec<u8>> {
        let Sources::One(Source::Path(path)) = &self.0 else { return None };
        if !path.is_file() && !path.is_dir() {
            return None;
        }
        let canonical = path.resolved().unwrap_or_default();
        Some(path.file_name().or(canonical.file_name())?.as_encoded_bytes().into())
    }

    /// A copy of the input if it consists of paths, which can be read again. `None` otherwise.
    pub fn again(&self) -> Option<Self> {
        match &self.0 {
            Sources::One(Source::Path(path)) => Some(Source::Path(path.clone()).into()),
            Sources::One(_) => None,
            Sources::Several(tops) => Some(Self(Sources::Several(tops.clone()))),
        }
    }

    /// Each path that was named, with its place in the content.
    pub(crate) fn tops(&self) -> Vec<Top> {
        match &self.0 {
            Sources::One(Source::Path(path)) => vec![Top::whole(path)],
            Sources::One(_) => Vec::new(),
            Sources::Several(tops) => tops.clone(),
        }
    }
}

impl Top {
    fn whole(path: &Path) -> Self {
        let whole_path = path.resolved().unwrap_or_else(|_| path.to_owned());
        Self { name: Vec::new(), path: path.to_owned(), whole_path, neighbours: Arc::default() }
    }
}
