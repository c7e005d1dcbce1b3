//! Checks on the symlinks in a folder that is being published.

use std::{collections::HashMap, io};

use super::tree::FolderId;

/// Limits how often one folder is entered through symlinks, because chains of symlinks can multiply
/// a folder even without a loop.
const MAX_VISITS: u32 = 1000;
/// Limits the nesting of followed symlinks, because each one keeps a folder open.
const MAX_NESTED: usize = 40;

/// Counts how often each folder has been entered through a symlink.
#[derive(Default)]
pub(super) struct Visits(HashMap<FolderId, u32>);

impl Visits {
    /// Records a visit to `folder`, which lies beneath `nested` followed symlinks. Fails if a limit
    /// is exceeded.
    pub fn note(&mut self, folder: FolderId, nested: usize) -> io::Result<()> {
        let visits = self.0.entry(folder).or_default();
        *visits += 1;
        if *visits > MAX_VISITS {
            Err(io::Error::other(
                "symlinks lead to this folder over 1,000 times; exclude them, or do not follow them",
            ))
        } else if nested >= MAX_NESTED {
            Err(io::Error::other(
                "it lies behind over 40 symlinks; exclude it, or do not follow them",
            ))
        } else {
            Ok(())
        }
    }
}

/// Resolves the symlink `target` relative to `folder`, and returns the path components from the top
/// of the content. Returns `None` if the path leaves the content at any point, because readers stop
/// following it there.
pub(super) fn resolve<'a>(folder: &'a [u8], target: &'a [u8]) -> Option<Vec<&'a [u8]>> {
    let mut names = Vec::new();
    for name in [folder, target].into_iter().flat_map(|path| path.split(|byte| *byte == b'/')) {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()?),
            _ => names.push(name),
        }
    }
    (!target.starts_with(b"/")).then_some(names)
}
