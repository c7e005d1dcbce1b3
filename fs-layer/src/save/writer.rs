//! Creating and filling the files of a download. Everything here blocks.
//!
//! It writes only beneath folders that it has made or checked itself, and follows no symlink.

use std::{
    fs, io,
    os::{fd::AsFd, unix::fs::FileExt},
    sync::Arc,
};

use bytes::Bytes;
use chordfs_blockstore::Block;
use parking_lot::Mutex;
use rustix::{
    fs::{AtFlags, FileType, Mode, OFlags, mkdirat, openat, readlinkat, statat, symlinkat},
    io::Errno,
};

use super::{
    direct::{self, LargeWrites},
    plan::{Place, Shape, Write},
    staging::Staging,
};
use crate::{Error, deep, error::Doing, read::Piece};

const EXISTING: OFlags = OFlags::RDWR.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW);

pub(super) struct Writer {
    pub staging: Staging,
    listed: Mutex<Listed>,
    large_writes: LargeWrites,
}

/// When resuming: the folder that was last listed, and the names in it.
#[derive(Default)]
struct Listed {
    folder: Arc<[u8]>,
    names: Vec<(Vec<u8>, FileType)>,
}

impl Writer {
    pub fn new(staging: Staging) -> Self {
        Self { staging, listed: Mutex::default(), large_writes: LargeWrites::default() }
    }

    pub fn create(&self, place: &Place, shape: &Shape) -> Result<(), Error> {
        let (top, path) = (self.staging.folder(), place.path());
        let created = match shape {
            Shape::File { size, is_executable } => {
                return self
                    .create_file(place, *is_executable)?
                    .set_len(*size)
                    .doing("write", || self.staging.shown(&path));
            }
            Shape::Folder => {
                deep::at(top, &path, |near, rest| mkdirat(near, rest, Mode::from(0o777)))
            }
            Shape::Symlink(target) => {
                deep::at(top, &path, |near, rest| symlinkat(&target[..], near, rest))
            }
        };
        if created != Err(Errno::EXIST) {
            return created.doing("create", || self.staging.shown(&path));
        }
        self.check_left_by_earlier_run(place)?;
        let is_same = deep::at(top, &path, |near, rest| match shape {
            Shape::Symlink(target) => Ok(readlinkat(near, rest, Vec::new())?.as_bytes() == target),
            _ => {
                Ok(FileType::from_raw_mode(statat(near, rest, AtFlags::SYMLINK_NOFOLLOW)?.st_mode)
                    == FileType::Directory)
            }
        });
        if is_same == Ok(true) { Ok(()) } else { Err(Error::Clash(self.staging.shown(&path))) }
    }

    /// Whether `write` has nothing to add to what is there.
    pub fn is_done(&self, write: &Write) -> bool {
        if !self.staging.is_resumed {
            return write.piece.chunk.is_none() && write.whole_file.is_none();
        }
        let read = || {
            let (file, mut bytes) = (self.open(&write.place)?, vec![0; write.piece.size as usize]);
            file.read_exact_at(&mut bytes, write.piece.offset)?;
            let has_tail = write.whole_file.is_some() && file.metadata()?.len() != write.piece.size;
            io::Result::Ok(Some(bytes).filter(|_| !has_tail))
        };
        let Ok(Some(bytes)) = read() else { return false };
        let is_right = write
            .piece
            .chunk
            .map_or_else(|| bytes.iter().all(|byte| *byte == 0), |chunk| chunk.is_chunk(&bytes));
        is_right
            && (write.whole_file.is_none() || self.check_left_by_earlier_run(&write.place).is_ok())
    }

    pub fn write_all(&self, writes: &[Write], blocks: Vec<Option<Block>>) -> Result<(), Error> {
        let follows = |a: &Write, b: &Write| {
            Arc::ptr_eq(&a.place.name, &b.place.name)
                && a.piece.offset + a.piece.size == b.piece.offset
        };
        let mut blocks = blocks.into_iter();
        for run in writes.chunk_by(follows) {
            let Write { place, piece, whole_file } = &run[0];
            let pieces = run.iter().zip(&mut blocks).map(|(write, block)| write.piece.open(block));
            let pieces = pieces.collect::<Result<Vec<_>, _>>()?;
            let written = match whole_file {
                Some(is_executable) => {
                    self.write_whole(&self.create_file(place, *is_executable)?, piece, &pieces[0])
                }
                None => self.write_run(place, piece.offset, &pieces),
            };
            written.doing("write", || self.staging.shown(&place.path()))?;
        }
        Ok(())
    }

    fn write_whole(&self, file: &fs::File, piece: &Piece, bytes: &[u8]) -> io::Result<()> {
        if piece.chunk.is_none() || self.staging.is_resumed {
            file.set_len(0).and_then(|()| file.set_len(piece.size))?;
        }
        if piece.chunk.is_some() { file.write_all_at(bytes, 0) } else { Ok(()) }
    }

    fn write_run(&self, place: &Place, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let file = self.open(place)?;
        if file.metadata()?.len() >= direct::MIN_FILE_LEN {
            return self.large_writes.write(&file, offset, pieces);
        }
        for piece in pieces {
            file.write_all_at(piece, offset)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    fn create_file(&self, place: &Place, is_executable: bool) -> Result<fs::File, Error> {
        let (path, mode) = (place.path(), Mode::from(if is_executable { 0o777 } else { 0o666 }));
        let flags = EXISTING | OFlags::CREATE | OFlags::EXCL;
        let file = match deep::at(self.staging.folder(), &path, |near, rest| {
            openat(near, rest, flags, mode)
        }) {
            Err(Errno::EXIST) => {
                self.check_left_by_earlier_run(place).map(|()| self.open(place))?
            }
            created => created.map(fs::File::from).map_err(io::Error::from),
        };
        file.doing("create", || self.staging.shown(&path))
    }

    fn open(&self, place: &Place) -> io::Result<fs::File> {
        Ok(deep::at(self.staging.folder(), &place.path(), |near, rest| {
            openat(near, rest, EXISTING, Mode::empty())
        })?
        .into())
    }

    /// Names in a manifest differ, so if one is taken, either an earlier run made it under
    /// exactly that name, or the disk takes another name for the same.
    fn check_left_by_earlier_run(&self, place: &Place) -> Result<(), Error> {
        let shown = || self.staging.shown(&place.path());
        let mut listed = self.listed.lock();
        let has_it = |Listed { folder, names }: &Listed| {
            *folder == place.folder
                && names.binary_search_by(|(name, _)| name[..].cmp(&place.name)).is_ok()
        };
        if self.staging.is_resumed && !has_it(&listed) {
            let folder =
                deep::open_folder(self.staging.folder(), &place.folder).doing("read", shown)?;
            *listed = Listed {
                folder: place.folder.clone(),
                names: deep::list(folder.as_fd()).doing("read", shown)?,
            };
        }
        if has_it(&listed) { Ok(()) } else { Err(Error::Clash(shown())) }
    }
}
