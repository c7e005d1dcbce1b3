//! Files on Windows. `unix.rs` and `linux.rs` say what each function is for.

#![allow(unsafe_code, reason = "the standard library lacks these calls")]
#![allow(missing_docs, reason = "each item means what its namesake on Unix does")]

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io,
    ops::{Deref, Range},
    os::windows::io::{AsHandle, AsRawHandle, FromRawHandle, OwnedHandle},
    path::{Path, PathBuf},
    ptr::{null, null_mut},
    thread::sleep,
    time::Duration,
};

use memmap2::MmapMut;
use tempfile::NamedTempFile;
use windows_sys::Win32::{
    Foundation::{
        ERROR_ACCESS_DENIED, ERROR_ALREADY_EXISTS, GENERIC_READ, GENERIC_WRITE, GetLastError,
        INVALID_HANDLE_VALUE,
    },
    Storage::FileSystem::{
        CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_NORMAL,
        FILE_FLAG_BACKUP_SEMANTICS, FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE,
        GetLogicalDrives, GetVolumeInformationByHandleW,
    },
    System::{SystemServices::FILE_NAMED_STREAMS, Threading::CreateEventW},
};

use super::Inode;
pub use crate::win32::moving::may_be_in_use;
use crate::{
    posix::{
        AtFlags, BorrowedFd, CWD, Errno, FileExt, FileType, Mode, OFlags, Stat, fstat, openat,
        path_of, statat,
    },
    win32::{checked, moving::move_to, rights, verbatim, wide},
};

const TRY_EVERY: Duration = Duration::from_millis(10);

impl Inode {
    pub fn at(path: &Path, status: &Metadata) -> io::Result<Self> {
        let flags = if status.is_symlink() { AtFlags::SYMLINK_NOFOLLOW } else { AtFlags::empty() };
        Ok(Self::in_status(&statat(CWD, path, flags)?))
    }

    pub fn of(file: &File, _status: &Metadata) -> io::Result<Self> {
        Ok(Self::in_status(&fstat(file)?))
    }

    fn in_status(status: &Stat) -> Self {
        let changed = (status.st_ctime, status.st_ctime_nsec.cast_signed());
        Self { id: (status.st_dev, status.st_ino), links: status.st_nlink, changed, born: None }
    }
}

/// Windows cannot lock a folder. So the holder keeps an event that is named after the folder's id, which ends with its
/// process.
#[derive(Debug)]
pub struct LockedFolder {
    folder: File,
    _event: Option<OwnedHandle>,
}

impl LockedFolder {
    pub fn try_new(folder: File) -> Option<Self> {
        let name =
            |id: Stat| wide(format!(r"Global\chordfs-folder-{}-{}", id.st_dev, id.st_ino)).ok();
        // Some network disks give every file the id 0.
        let Some(name) = fstat(&folder).ok().filter(|id| id.st_ino != 0).and_then(name) else {
            return Some(Self { folder, _event: None });
        };
        // SAFETY: the name ends in a NUL, and a handle that is returned is this function's own.
        let (_event, code) = unsafe {
            let (event, code) = (CreateEventW(null(), 0, 0, name.as_ptr()), GetLastError());
            ((!event.is_null()).then(|| OwnedHandle::from_raw_handle(event)), code)
        };
        let is_taken =
            code == if _event.is_some() { ERROR_ALREADY_EXISTS } else { ERROR_ACCESS_DENIED };
        (!is_taken).then_some(Self { folder, _event })
    }
}

impl Deref for LockedFolder {
    type Target = File;

    fn deref(&self) -> &File {
        &self.folder
    }
}

pub fn lock_folder(path: &Path) -> io::Result<LockedFolder> {
    loop {
        match LockedFolder::try_new(open(path)?) {
            Some(locked) => return Ok(locked),
            None => sleep(TRY_EVERY),
        }
    }
}

pub fn open(path: &Path) -> io::Result<File> {
    Ok(openat(CWD, path, OFlags::RDONLY, Mode::empty())?.into())
}

pub fn create_private_folders(path: &Path) -> io::Result<()> {
    let missing = Vec::from_iter(
        path.ancestors().take_while(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()),
    );
    for folder in missing.into_iter().rev() {
        let name = wide(verbatim(folder)?)?;
        // SAFETY: the name ends in a NUL, and the attributes outlive the call.
        match rights::privately(|private| {
            checked(unsafe { CreateDirectoryW(name.as_ptr(), private) })
        }) {
            Err(_) if folder.is_dir() => {}
            created => created?,
        }
    }
    Ok(())
}

/// The file has an access list of its own, because the user may have chosen a folder that others can read.
pub fn private_temp_file(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().make_in(folder, |path| {
        let name = wide(verbatim(path)?)?;
        let (access, sharing) =
            (GENERIC_READ | GENERIC_WRITE, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE);
        // SAFETY: the name ends in a NUL, the attributes outlive the call, and the new handle has no other owner.
        rights::privately(|private| unsafe {
            match CreateFileW(
                name.as_ptr(),
                access,
                sharing,
                private,
                CREATE_NEW,
                FILE_ATTRIBUTE_NORMAL,
                null_mut(),
            ) {
                INVALID_HANDLE_VALUE => Err(io::Error::last_os_error()),
                handle => Ok(File::from_raw_handle(handle)),
            }
        })
    })
}

/// The file inherits its folder's access list.
pub fn private_options() -> OpenOptions {
    File::options()
}

pub fn persist(file: NamedTempFile, to: &Path, may_replace: bool) -> io::Result<()> {
    let mut path = file.into_temp_path();
    move_to(&path, to, may_replace).map(|()| path.disable_cleanup(true))
}

/// Waits a little if another program has either path open.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    move_to(from, to, true)
}

/// This never fails, because only NTFS can sync a folder.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    let _ = sync_file(path);
    Ok(())
}

pub fn sync_file(path: &Path) -> io::Result<()> {
    use std::os::windows::fs::OpenOptionsExt;
    File::options().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?.sync_data()
}

/// Syncs file by file, because only an administrator may sync a whole disk.
pub fn sync_tree(path: &Path) -> io::Result<()> {
    let mut unsynced = vec![path.to_owned()];
    while let Some(path) = unsynced.pop() {
        let status = path.symlink_metadata()?;
        if status.is_dir() {
            for entry in fs::read_dir(&path)? {
                unsynced.push(entry?.path());
            }
            sync_folder(&path)?;
        // A file with a second name is an old one, which another program may have open.
        } else if status.is_file() && Inode::at(&path, &status)?.links <= 1 {
            sync_file(&path)?;
        }
    }
    Ok(())
}

pub fn read_vec_at(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}

pub fn write_parts_at(file: &File, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    file.write_all_at(&parts.concat(), offset)
}

/// Does nothing, because Windows has no modes.
pub fn set_mode(_path: &Path, _mode: u32) -> io::Result<()> {
    Ok(())
}

/// Does nothing, because every file counts as this user's own.
pub fn set_owner(_path: &Path, _user: Option<u32>, _group: Option<u32>) -> io::Result<()> {
    Ok(())
}

/// Does nothing, because every file counts as this user's own.
pub fn set_owner_of(_file: &File, _user: u32, _group: u32) -> io::Result<()> {
    Ok(())
}

pub fn copy_rights(old: &Path, new: &Path) -> io::Result<()> {
    rights::copy(old, new)
}

/// The mark is an alternate data stream.
pub fn set_mark(path: &Path, name: &str) -> io::Result<()> {
    File::create(stream_of(path, name)?).map(drop)
}

pub fn has_mark(path: &Path, name: &str) -> bool {
    stream_of(path, name).and_then(File::open).is_ok()
}

fn stream_of(path: &Path, name: &str) -> io::Result<PathBuf> {
    // Some drivers without streams would take the whole for the name of a file.
    if volume_of(&open(path)?)?.1 & FILE_NAMED_STREAMS == 0 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let mut stream = verbatim(path)?.into_os_string();
    stream.push(format!(":{name}"));
    Ok(stream.into())
}

pub fn is_special(path: &Path) -> bool {
    std::path::absolute(path)
        .is_ok_and(|path| path.as_os_str().as_encoded_bytes().starts_with(br"\\.\"))
}

/// Always true, because only trying tells.
pub fn may_empty(_path: &Path) -> bool {
    true
}

pub fn drives() -> Vec<(String, PathBuf)> {
    // SAFETY: the call takes nothing.
    let present = unsafe { GetLogicalDrives() };
    let letters = ('A'..='Z').enumerate().filter(|(bit, _)| present >> bit & 1 == 1);
    letters.map(|(_, letter)| (format!("{letter}:"), format!(r"{letter}:\").into())).collect()
}

/// Setting a file's length allocates its space on Windows.
pub fn reserve(file: &File, len: u64) -> io::Result<()> {
    file.set_len(len)
}

/// Always fails, so that the caller writes through the cache.
pub(super) fn write_direct(_file: &File, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Always fails, so that the caller reads through the cache.
pub fn read_direct(_path: &Path, _offset: u64, _len: usize) -> io::Result<(Vec<u8>, Range<usize>)> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Does nothing, because large pages need a privilege.
pub(super) fn ask_for_huge_pages(_map: &MmapMut) -> io::Result<()> {
    Ok(())
}

pub fn open_without_symlinks(
    folder: BorrowedFd<'_>,
    path: &[u8],
    flags: OFlags,
) -> io::Result<File> {
    for (end, _) in path.iter().enumerate().filter(|(_, byte)| **byte == b'/') {
        let status = statat(folder, &path[..end], AtFlags::SYMLINK_NOFOLLOW)?;
        if FileType::from_raw_mode(status.st_mode) != FileType::Directory {
            return Err(Errno::NOTDIR.into());
        }
    }
    Ok(openat(folder, path, flags | OFlags::NOFOLLOW, Mode::empty())?.into())
}

/// Always false. A drive that is gone takes its letter along, and a folder with a drive mounted on it counts as a symlink.
pub fn is_mount_root(_path: &Path) -> Option<bool> {
    Some(false)
}

/// Always false, because a read-only file can be replaced and removed.
pub fn is_immutable(_path: &Path) -> bool {
    false
}

/// Always false, because even a compressed file needs its whole length free.
pub fn may_compress(_folder: BorrowedFd<'_>) -> bool {
    false
}

/// True for NTFS on a disk of this machine.
pub fn has_true_ctimes(file: &File) -> bool {
    let is_local = |path: PathBuf| !path.as_os_str().as_encoded_bytes().starts_with(br"\\?\UNC\");
    volume_of(file).is_ok_and(|(kind, _)| kind == "NTFS")
        && path_of(file.as_handle()).is_ok_and(is_local)
}

/// The name of the file system that holds `file`, and the flags of what it supports.
fn volume_of(file: &File) -> io::Result<(String, u32)> {
    let (mut kind, mut flags) = ([0u16; 32], 0);
    // SAFETY: the file is open, and the call writes one number and no more than the stated length.
    checked(unsafe {
        GetVolumeInformationByHandleW(
            file.as_raw_handle(),
            null_mut(),
            0,
            null_mut(),
            null_mut(),
            &raw mut flags,
            kind.as_mut_ptr(),
            kind.len() as u32,
        )
    })?;
    Ok((String::from_utf16_lossy(&kind).trim_end_matches('\0').into(), flags))
}
