//! `earlier/`: what the home was before it started over.

use std::{fs, io, path::PathBuf};

use super::{Home, OF_THE_MEMBER};
use crate::error::{IoContext, Result};

impl Home {
    /// Leaves the home with only its settings, and moves all else into a new folder, which is a whole home of its own.
    /// Returns that folder.
    #[cfg_attr(not(feature = "http"), expect(dead_code, reason = "only HTTP uses it"))]
    pub(crate) fn start_over(&self) -> Result<PathBuf> {
        let _no_node = self.lock()?;
        let folder_of = |number: u64| self.path.join("earlier").join(number.to_string());
        let earlier =
            (1..u64::MAX).map(folder_of).find(|folder| !folder.exists()).unwrap_or_default();
        Self::open(&earlier)?.create()?;
        let unless_absent = |done: io::Result<()>| match done {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            done => done,
        };
        let settings = self.path.join("config.toml");
        unless_absent(fs::copy(&settings, earlier.join("config.toml")).map(drop))
            .cannot("copy", &settings)?;
        for (at, name) in OF_THE_MEMBER.iter().enumerate() {
            if let Err(error) = unless_absent(fs::rename(self.path.join(name), earlier.join(name)))
            {
                for moved in OF_THE_MEMBER[..at].iter().rev() {
                    let _best_effort = fs::rename(earlier.join(moved), self.path.join(moved));
                }
                return Err(error).cannot("move", &self.path.join(name));
            }
        }
        Ok(earlier)
    }
}
