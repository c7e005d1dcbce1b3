//! The log of a node that runs without a terminal.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use super::Home;
use crate::error::{IoContext, Result};

const MAX_FILE_LEN: u64 = 2 << 20;

/// A log of at most 4 MiB. When its file is full, that file replaces the one before it, and a new one begins.
#[derive(Debug)]
pub struct Log {
    path: PathBuf,
    file: File,
}

impl Home {
    /// The file that [`open_log`](Self::open_log) writes.
    pub fn log_path(&self) -> PathBuf {
        self.path.join("logs").join("node.log")
    }

    /// Opens the home's log for appending, and creates the home if it does not exist.
    ///
    /// # Errors
    /// [`Error::Io`](crate::Error::Io) if the home cannot be written.
    pub fn open_log(&self) -> Result<Log> {
        self.create()?;
        let path = self.log_path();
        Ok(Log { file: open(&path).cannot("write", &path)?, path })
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let line = &line[..line.len().min(MAX_FILE_LEN as usize)];
        if self.file.metadata()?.len() + line.len() as u64 > MAX_FILE_LEN {
            match fs::rename(&self.path, self.path.with_extension("old.log")) {
                // The line is dropped, because the limit matters more.
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => self.file = open(&self.path)?,
            }
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn open(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), chordfs_platform::fs::create_private_folders)?;
    File::options().read(true).append(true).create(true).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_its_newest_lines_within_its_limit() {
        let scratch = tempfile::tempdir().unwrap();
        let home = Home::open(scratch.path()).unwrap();
        for start in 0..10 {
            let mut log = home.open_log().unwrap();
            (0..1000).for_each(|_| log.write_all(&[b'0' + start; 1000]).unwrap());
        }
        let files = fs::read_dir(scratch.path().join("logs")).unwrap();
        let len: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
        assert!((MAX_FILE_LEN..=2 * MAX_FILE_LEN).contains(&len), "{len}");
        assert!(fs::read(home.log_path()).unwrap().ends_with(&[b'9'; 1000]));
    }
}
