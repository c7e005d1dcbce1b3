//! The imitation. Each call finds the present path of its folder, and hands a whole path to the standard library.

#![allow(
    missing_docs,
    reason = "each item means what its namesake in rustix or the standard library does"
)]

mod errno;
mod locate;
mod status;
mod types;

use std::{
    ffi::CString,
    fs::{self, File, FileTimes},
    io,
    os::windows::fs::OpenOptionsExt,
    path::Path,
};

use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT, FILE_READ_ATTRIBUTES,
    FILE_WRITE_ATTRIBUTES,
};

pub(crate) use self::locate::path_of;
use self::locate::{Arg, existing, fresh};
pub use self::{
    errno::{Errno, Result},
    status::{MetadataExt, Stat, StatVfs, fstat, fstatvfs, statvfs},
    types::*,
};
use crate::{
    path::slashed,
    win32::{moving::move_to, verbatim},
};

/// Windows takes its longest path in one call.
pub const MAX_PATH_AT_ONCE: usize = usize::MAX;

/// `top` as a path from [`CWD`], to which `/` and further names can be added. It holds no `/`, so that those names can be
/// told from it and checked.
pub fn anchored(top: &Path) -> Vec<u8> {
    // The empty path leads nowhere, and neither does anything beneath a lone prefix.
    verbatim(top).unwrap_or(r"\\?\".into()).into_os_string().into_encoded_bytes()
}

pub fn openat(folder: impl AsFd, path: impl Arg, flags: OFlags, _mode: Mode) -> Result<OwnedFd> {
    let mut options = File::options();
    options.read(true).write(flags.contains(OFlags::RDWR));
    if flags.contains(OFlags::CREATE | OFlags::EXCL) {
        let path = fresh(folder, path)?;
        return match options.create_new(true).open(&path) {
            // A folder of that name gives "access denied".
            Err(_) if path.symlink_metadata().is_ok() => Err(Errno::EXIST),
            created => Ok(created?.into()),
        };
    }
    let path = existing(folder, path)?;
    if flags.contains(OFlags::NOFOLLOW) && path.symlink_metadata()?.is_symlink() {
        return Err(Errno::LOOP);
    }
    let file = options.custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?;
    if flags.contains(OFlags::DIRECTORY) && !file.metadata()?.is_dir() {
        return Err(Errno::NOTDIR);
    }
    Ok(file.into())
}

pub fn statat(folder: impl AsFd, path: impl Arg, flags: AtFlags) -> Result<Stat> {
    fstat(open_entry(&existing(folder, path)?, FILE_READ_ATTRIBUTES, flags)?)
}

pub fn utimensat(
    folder: impl AsFd,
    path: impl Arg,
    times: &Timestamps,
    flags: AtFlags,
) -> Result<()> {
    let modified = times.last_modification.to_time().ok_or(Errno::INVAL)?;
    let entry = open_entry(&existing(folder, path)?, FILE_WRITE_ATTRIBUTES, flags)?;
    Ok(entry.set_times(FileTimes::new().set_modified(modified))?)
}

/// Opens a file or a folder for its attributes alone, which works while another program has it open.
fn open_entry(path: &Path, access: u32, flags: AtFlags) -> io::Result<File> {
    let link =
        if flags.contains(AtFlags::SYMLINK_NOFOLLOW) { FILE_FLAG_OPEN_REPARSE_POINT } else { 0 };
    File::options().access_mode(access).custom_flags(FILE_FLAG_BACKUP_SEMANTICS | link).open(path)
}

pub fn mkdirat(folder: impl AsFd, path: impl Arg, _mode: Mode) -> Result<()> {
    Ok(fs::create_dir(fresh(folder, path)?)?)
}

/// Always fails. Most users may not create symlinks, and a stranger's target could mean anything here.
pub fn symlinkat(_target: &[u8], _folder: impl AsFd, _path: impl Arg) -> Result<()> {
    Err(Errno::NOTSUP)
}

pub fn readlinkat(folder: impl AsFd, path: impl Arg, _buffer: Vec<u8>) -> Result<CString> {
    CString::new(slashed(&fs::read_link(existing(folder, path)?)?)).or(Err(Errno::INVAL))
}

pub fn linkat(
    from: impl AsFd,
    old: impl Arg,
    to: impl AsFd,
    new: impl Arg,
    _flags: AtFlags,
) -> Result<()> {
    Ok(fs::hard_link(existing(from, old)?, fresh(to, new)?)?)
}

pub fn unlinkat(folder: impl AsFd, path: impl Arg, _flags: AtFlags) -> Result<()> {
    Ok(fs::remove_file(existing(folder, path)?)?)
}

pub fn renameat(from: impl AsFd, old: impl Arg, to: impl AsFd, new: impl Arg) -> Result<()> {
    Ok(move_to(&existing(from, old)?, &existing(to, new)?, true)?)
}

pub fn renameat_with(
    from: impl AsFd,
    old: impl Arg,
    to: impl AsFd,
    new: impl Arg,
    flags: RenameFlags,
) -> Result<()> {
    let (old, new) = (existing(from, old)?, existing(to, new)?);
    match flags.contains(RenameFlags::EXCHANGE) {
        true => Err(new.symlink_metadata().map_or_else(Errno::from, |_| Errno::NOTSUP)),
        false => Ok(move_to(&old, &new, !flags.contains(RenameFlags::NOREPLACE))?),
    }
}

/// Does nothing, because Windows has no modes.
pub fn chmodat(_folder: impl AsFd, _path: impl Arg, _mode: Mode, _flags: AtFlags) -> Result<()> {
    Ok(())
}

/// Does nothing, because Windows has no such owners and groups.
pub fn chownat(
    _folder: impl AsFd,
    _path: impl Arg,
    _user: Option<u32>,
    _group: Option<Gid>,
    _flags: AtFlags,
) -> Result<()> {
    Ok(())
}

/// The names in `folder`, with their types.
pub fn names_in(folder: BorrowedFd<'_>) -> Result<Vec<(Vec<u8>, FileType)>> {
    let named = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        Ok((entry.file_name().into_encoded_bytes(), FileType::of(entry.file_type()?)))
    };
    fs::read_dir(existing(folder, ".")?)?.map(named).collect()
}

/// One number for whoever runs the process, which is also the owner that every file reports.
pub fn user_id() -> u32 {
    1
}

/// Closing reports nothing on Windows.
pub fn close(file: impl Into<OwnedFd>) -> Result<()> {
    drop(file.into());
    Ok(())
}

/// Unlike on Unix, these move the file's cursor.
pub trait FileExt {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize>;

    fn read_exact_at(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read_at(buffer, offset)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                len => (buffer, offset) = (&mut buffer[len..], offset + len as u64),
            }
        }
        Ok(())
    }

    fn write_all_at(&self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.write_at(bytes, offset)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                len => (bytes, offset) = (&bytes[len..], offset + len as u64),
            }
        }
        Ok(())
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        std::os::windows::fs::FileExt::seek_read(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        std::os::windows::fs::FileExt::seek_write(self, bytes, offset)
    }
}
