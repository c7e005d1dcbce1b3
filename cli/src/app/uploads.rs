//! Files that a browser has sent. They wait in the home's folder `uploads` until they are published.

use std::{
    fmt, fs,
    io::{self, Write},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use chordfs_blockstore::offload;
use chordfs_platform::{
    fs::{free_bytes, persist, set_mode},
    path::is_plain_name,
};
use futures::{Stream, StreamExt};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::time::timeout;

use crate::{
    Home, Result,
    error::IoContext,
    random,
    text::{invalid, size},
};

const FOLDER: &str = "uploads";
/// What several files are called that were sent together.
const CONTENT: &str = "Shared files";
const WRITE_LEN: usize = 1 << 20;
const SILENCE: Duration = Duration::from_secs(120);
/// An upload that has got nothing for this long was left behind by a closed tab.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload(u32);

impl fmt::Display for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Upload {
    /// Makes room for `bytes`. Blocks on disk I/O, as all that follows does.
    pub fn begin(home: &Home, bytes: u64) -> Result<Self> {
        if let Some(free) = free_bytes(home.path()).ok().filter(|free| *free < bytes) {
            return Err(invalid(format!(
                "dropped files are copied first, and this disk has only {} free for {}; pick them on this machine instead",
                size(free),
                size(bytes)
            )));
        }
        let upload = Self(u32::from_le_bytes(random::bytes()?));
        // This creates the folders for their owner alone.
        home.write(&format!("{FOLDER}/{upload}/begun"), b"")?;
        fs::create_dir(upload.content(home)).cannot("create", &upload.content(home))?;
        Ok(upload)
    }

    fn folder(self, home: &Home) -> PathBuf {
        home.path().join(FOLDER).join(self.to_string())
    }

    fn content(self, home: &Home) -> PathBuf {
        self.folder(home).join(CONTENT)
    }

    /// The one file or folder that was sent, or else the folder of all of them.
    pub fn source(self, home: &Home) -> Result<PathBuf> {
        let content = self.content(home);
        let entries = fs::read_dir(&content)
            .map_err(|_| invalid("the dropped files are gone; drop them again"))?;
        match &Vec::from_iter(entries.flatten().take(2))[..] {
            [] => Err(invalid("no file has been sent")),
            [only] => Ok(only.path()),
            _ => Ok(content),
        }
    }

    pub fn discard(self, home: &Home) {
        if let Err(error) = fs::remove_dir_all(self.folder(home)) {
            tracing::debug!(%error, "cannot remove an upload");
        }
    }

    /// Removes the uploads that are not `wanted`. With `spares_recent`, one that a browser may still be sending stays.
    pub fn discard_others(home: &Home, wanted: &[Self], spares_recent: bool) {
        for entry in fs::read_dir(home.path().join(FOLDER)).into_iter().flatten().flatten() {
            let age =
                entry.metadata().ok().and_then(|status| status.modified().ok()?.elapsed().ok());
            let upload = entry.file_name().to_str().and_then(|name| name.parse().ok()).map(Self);
            if let Some(upload) = upload.filter(|upload| !wanted.contains(upload))
                && (!spares_recent || age > Some(ABANDONED_AFTER))
            {
                upload.discard(home);
            }
        }
    }

    /// Stores `body` at `path`, or makes a folder if `path` ends in a slash. A file gets its name only once all of it is on
    /// disk. This one does not block.
    pub async fn receive<E: std::error::Error>(
        self,
        home: &Home,
        path: &str,
        modified: Option<SystemTime>,
        mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<()> {
        let (inside, is_folder) =
            path.strip_suffix('/').map_or((path, false), |folder| (folder, true));
        if inside
            .split('/')
            .any(|name| matches!(name, "" | "." | "..") || !is_plain_name(name.as_bytes()))
        {
            return Err(invalid("that is no path inside an upload"));
        }
        let (folder, destination, shown) =
            (self.folder(home), self.content(home).join(inside), Path::new(inside));
        let parent = if is_folder { destination.clone() } else { destination.with_file_name("") };
        let create = move || {
            let file = NamedTempFile::new_in(folder)?;
            fs::create_dir_all(parent).map(|()| file)
        };
        let mut file = offload(create).await.cannot("store", shown)?;
        if is_folder {
            return Ok(());
        }
        let (mut buffer, mut has_ended) = (Vec::with_capacity(2 * WRITE_LEN), false);
        while !has_ended {
            match timeout(SILENCE, body.next())
                .await
                .map_err(|_| invalid("the browser has stopped sending"))?
            {
                Some(piece) => buffer.extend_from_slice(
                    &piece.map_err(|error| invalid(format!("the upload broke off: {error}")))?,
                ),
                None => has_ended = true,
            }
            if has_ended || buffer.len() >= WRITE_LEN {
                let write = move || file.write_all(&buffer).map(|()| (file, buffer));
                (file, buffer) = offload(write).await.cannot("store", shown)?;
                buffer.clear();
            }
        }
        offload(move || finish(file, &destination, modified)).await.cannot("store", shown)
    }
}

fn finish(file: NamedTempFile, destination: &Path, modified: Option<SystemTime>) -> io::Result<()> {
    // A browser does not tell a file's mode, and that of a temporary file would be published.
    set_mode(file.path(), 0o644)?;
    modified.map_or(Ok(()), |time| file.as_file().set_modified(time))?;
    file.as_file().sync_all()?;
    match persist(file, destination, false) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(io::Error::other("two files have this name"))
        }
        persisted => persisted,
    }
}
