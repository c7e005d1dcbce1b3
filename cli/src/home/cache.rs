//! `cache/`: files that save work in a later publish or download. All of them may be deleted at any
//! time.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::Name;
use chordfs_platform::path::Resolve;

use super::Home;
use crate::text::report;

const FOLDER: &str = "cache";
/// When the cache holds more files than this, the least recently written files are removed.
const MAX_FILES: usize = 256;

impl Home {
    /// The path of the stat cache for a publish of `paths`. `None` if the input is a stream, or if
    /// the cache folder cannot be created.
    pub(crate) fn stat_cache(&self, paths: &[&Path], is_encrypted: bool) -> Option<PathBuf> {
        let whole: Vec<_> = paths.iter().map(|path| path.resolved().ok()).collect::<Option<_>>()?;
        let key = whole
            .iter()
            .map(|path| path.as_os_str().as_encoded_bytes())
            .collect::<Vec<_>>()
            .join(&0);
        let folder = self.path.join(FOLDER);
        let made = chordfs_platform::fs::create_private_folders(&folder);
        made.inspect_err(|error| tracing::debug!(%error, "every file will be read")).ok()?;
        let kind = if is_encrypted { "encrypted" } else { "plain" };
        (!paths.is_empty()).then(|| folder.join(format!("{kind}-{:.32}", BlockHash::of(&key))))
    }

    /// Whether content with this file name was recently published with encryption.
    pub(crate) fn has_encrypted(&self, file_name: &[u8]) -> bool {
        self.path.join(encrypted_mark(file_name)).exists()
    }

    pub(crate) fn note_encrypted(&self, file_name: &[u8]) {
        if let Err(error) = self.write(&encrypted_mark(file_name), b"") {
            tracing::debug!(error = report(&error), "cannot note that it was encrypted");
        }
    }

    /// Trims the cache to `MAX_FILES`, and makes the home's owner the owner of the remaining files.
    pub(crate) fn tidy_cache(&self) {
        let folder = self.path.join(FOLDER);
        let tidy = || {
            self.hand_to_owner(&folder)?;
            let entries = fs::read_dir(&folder)?.flatten();
            let mut files: Vec<_> = entries
                .filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path())))
                .collect();
            files.sort();
            let (old, kept) = files.split_at(files.len().saturating_sub(MAX_FILES));
            old.iter().try_for_each(|(_, path)| fs::remove_file(path))?;
            kept.iter().try_for_each(|(_, path)| self.hand_to_owner(path))?;
            io::Result::Ok(())
        };
        if let Err(error) = tidy() {
            tracing::debug!(%error, "cannot tidy the cache");
        }
    }

    /// The version of `name` that was last saved at `path`.
    pub(crate) fn version_at(&self, path: &Path, name: &Name) -> Option<u64> {
        self.read_json(&version_file(path, name)?).ok()?
    }

    pub(crate) fn note_version_at(&self, path: &Path, name: &Name, version: u64) {
        match version_file(path, name).map(|file| self.write_json(&file, &version)) {
            Some(Err(error)) => {
                tracing::debug!(error = report(&error), "cannot note the version that was saved")
            }
            _ => self.tidy_cache(),
        }
    }
}

fn encrypted_mark(file_name: &[u8]) -> String {
    format!("{FOLDER}/secret-{:.32}", BlockHash::of(file_name))
}

fn version_file(path: &Path, name: &Name) -> Option<String> {
    let key =
        [path.resolved().ok()?.as_os_str().as_encoded_bytes(), &[0], name.to_string().as_bytes()]
            .concat();
    Some(format!("{FOLDER}/version-{:.32}", BlockHash::of(&key)))
}
