//! Finding out whether a folder has changed, without opening its files.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use chordfs_blockstore::encode;

use super::{
    Input, PackOptions, Source,
    tree::{Event, Tree},
};
use crate::{Attributes, Error};

const MAX_UNSETTLED: usize = 10_000;
const LITTER: [&str; 2] = ["Thumbs.db", "desktop.ini"];

/// The state of a folder, as far as a publish would see it.
#[derive(Clone, Debug, Default)]
pub struct Scan {
    /// It changes when an entry is added, removed or written to, but not when only a folder's own time does.
    pub digest: u64,
    /// How many files the folder holds.
    pub files: u64,
    /// How many of those a person would miss: they are not empty, not hidden, and no litter of a file manager.
    pub real_files: u64,
    /// The paths of the files that have only just changed. Their times and sizes are not in the digest.
    pub unsettled: Vec<Vec<u8>>,
}

/// Scans what `options` would publish of `folder`. A file has settled once it has not changed for `rest`.
#[allow(clippy::unnecessary_cast, reason = "the types of the fields differ between systems")]
pub fn scan(folder: &Path, options: &PackOptions, rest: Duration) -> Result<Scan, Error> {
    let tops = Input::from(Source::Path(folder.into())).tops();
    let mut filter = options.patterns.for_tops(&tops)?;
    let mut tree = Tree::new(&tops[0], options, &mut filter)?.without_opening_files();
    let (mut scan, mut hasher) = (Scan::default(), blake3::Hasher::new());
    while let Some(event) = tree.next_event()? {
        let summary = match event {
            Event::Unopened(name, status) => {
                scan.files += 1;
                let is_litter =
                    LITTER.iter().any(|litter| name.eq_ignore_ascii_case(litter.as_bytes()));
                let is_hidden = name.starts_with(b".") || tree.path_of(&name).starts_with(b".");
                scan.real_files += u64::from(status.st_size > 0 && !is_hidden && !is_litter);
                let whole = status.st_ctime.try_into().unwrap_or(0);
                let changed = Duration::new(whole, status.st_ctime_nsec as u32);
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                // A time far ahead comes from a file server whose clock is wrong.
                if now.abs_diff(changed) < rest && scan.unsettled.len() < MAX_UNSETTLED {
                    scan.unsettled.push(tree.path_of(&name));
                    encode(&(0, name))
                } else {
                    let own = Attributes::of(&status).entry(&name);
                    encode(&(1, own, status.st_size as u64, changed))
                }
            }
            Event::Symlink(name, target, _) => encode(&(2, name, target)),
            Event::Enter => encode(&(3, tree.attributes_here()?.mode)),
            Event::Leave(name) => encode(&(4, name)),
            Event::File(..) | Event::Skip(..) => continue,
        };
        hasher.update(&summary);
    }
    let hash = hasher.finalize();
    Ok(Scan { digest: u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at])), ..scan })
}
