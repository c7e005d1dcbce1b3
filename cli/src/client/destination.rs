//! Where a download goes, and what it may replace there.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};

use chordfs_blockstore::offload;
use chordfs_fs_layer::{Error as FileError, Folder, Tree, check_destination};
use chordfs_platform::path::Resolve;
use chordfs_platform::{
    fs::{has_mark, set_mark},
    path::slashed,
};

use crate::{
    error::{Error, IoContext, Result, reason},
    home::Home,
    places::is_within,
    text::invalid,
};

/// How many names in an existing folder are looked up in the download, to tell whether the folder
/// is another version of the same content.
const NAMES_COMPARED: usize = 256;

/// The mark of a folder that `get` has created.
const FETCHED_MARK: &str = "chordfs.fetched";

/// Where the caller asked for the download.
#[derive(Clone, Debug, Default)]
pub(super) enum Requested {
    #[default]
    WorkingFolder,
    To(PathBuf),
    Inside(PathBuf),
}

/// The path that the download gets.
#[derive(Clone)]
pub(super) struct Destination {
    pub path: PathBuf,
    /// Whether the caller gave exactly this path. If not, either the publisher chose the last
    /// component, or the path ends in a slash and may have been meant as the folder to fetch into.
    is_exact: bool,
}

impl Destination {
    /// Chooses the path for content called `name`, by the same rules as `cp`. Blocks on disk I/O.
    pub fn choose(requested: &Requested, name: &Path, is_folder: bool) -> Result<Self> {
        let inside = |folder: &Path| Self { path: folder.join(name), is_exact: false };
        let path = match requested {
            Requested::To(path) => path,
            Requested::Inside(folder) => return Ok(inside(folder)),
            Requested::WorkingFolder => {
                // Put `./` before a name that starts with a dash, so that the printed path cannot
                // be mistaken for a flag.
                let is_like_a_flag = name.as_os_str().as_encoded_bytes().starts_with(b"-");
                return Ok(inside(Path::new(if is_like_a_flag { "." } else { "" })));
            }
        };
        let bytes = slashed(path);
        let last_name = bytes.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty());
        let has_no_name = matches!(last_name, None | Some(b"." | b".."));
        let has_slash = bytes.ends_with(b"/");
        if path.is_dir() && (!is_folder || has_no_name) {
            Ok(inside(path))
        } else if (has_slash && !is_folder) || has_no_name {
            Err(invalid(format!("{} {}", path.display(), reason::NO_SUCH_FOLDER)))
        } else {
            Ok(Self { path: path.clone(), is_exact: !has_slash })
        }
    }

    /// Fails if the path exists and `may_replace` is false, or if replacing it would destroy part
    /// of a chordfs home or the user's home folder. Blocks on disk I/O.
    pub fn check(&self, home: &Home, may_replace: bool) -> Result<()> {
        let refuse = |reason: &str| Err(refusal(&self.path, reason));
        if may_replace && let Some(canonical) = self.canonical() {
            let holds =
                |inner: &Path| inner.resolved().is_ok_and(|inner| is_within(&inner, &canonical));
            if holds(home.path()) {
                return refuse("holds the chordfs home, and is not replaced");
            } else if home.owns(&canonical) {
                return refuse("is part of the chordfs home, and is not replaced");
            } else if ["node.key", "publisher.key", "member.key"]
                .iter()
                .any(|key| canonical.join(key).exists())
                && canonical.join("version").exists()
            {
                return refuse(
                    "is another chordfs home, whose keys nothing can replace; move it away first",
                );
            } else if std::env::home_dir().is_some_and(|own| holds(&own)) {
                return refuse(reason::HOLDS_USER_HOME);
            }
        }
        match check_destination(&self.path, may_replace) {
            Err(FileError::Exists(path)) => Err(refusal(&path, reason::EXISTS)),
            checked => Ok(checked?),
        }
    }

    /// Refuses to let `folder` replace a path that the caller did not name exactly, unless that
    /// path is an empty folder, is an earlier download, or shares most of its names with `folder`.
    pub async fn check_is_meant(&self, tree: &Tree, folder: &Folder) -> Result<()> {
        if self.is_exact {
            return Ok(());
        }
        let path: PathBuf = self.path.components().collect();
        let listed = path.clone();
        let names = offload(move || names_at_stake(&listed)).await?;
        let mut shared = 0;
        for name in &names {
            shared += usize::from(tree.child(folder, name.as_encoded_bytes()).await?.is_some());
        }
        if names.is_empty() || shared * 2 > names.len() {
            return Ok(());
        }
        Err(refusal(&path, reason::UNRELATED))
    }

    /// Whether the download may replace whatever is at the path when it finishes. False if the
    /// caller did not give the exact path and nothing is there yet, because a file that appears
    /// during the download has passed none of the checks in this module. Blocks on disk I/O.
    pub fn may_be_replaced_later(&self) -> bool {
        self.is_exact || self.path.symlink_metadata().is_ok()
    }

    /// Marks the folder as a download, so that a later download may replace it. Blocks on disk I/O.
    pub fn mark_as_fetched(&self) {
        if let Err(error) = set_mark(&self.path, FETCHED_MARK) {
            tracing::debug!(%error, "the disk takes no mark; a later download will compare names");
        }
    }

    /// The absolute path with every symlink resolved except in the last component. `None` if
    /// nothing exists at the path.
    fn canonical(&self) -> Option<PathBuf> {
        let path = std::path::absolute(&self.path).ok()?;
        let canonical = path.parent()?.resolved().ok()?.join(path.file_name()?);
        canonical.symlink_metadata().is_ok().then_some(canonical)
    }
}

/// A sample of the names that replacing the folder at `path` would delete. Empty if the folder is
/// marked as an earlier download, which is safe to replace.
fn names_at_stake(path: &Path) -> Result<Vec<OsString>> {
    if !path.exists() {
        return Ok(Vec::new());
    }
    if !path.is_dir() {
        return Err(refusal(path, reason::FILE_FOR_FOLDER));
    }
    if has_mark(path, FETCHED_MARK) {
        return Ok(Vec::new());
    }
    let entries = fs::read_dir(path).cannot("read", path)?;
    Ok(entries.flatten().take(NAMES_COMPARED).map(|entry| entry.file_name()).collect())
}

fn refusal(path: &Path, reason: impl Into<String>) -> Error {
    Error::Destination { path: path.into(), reason: reason.into() }
}
