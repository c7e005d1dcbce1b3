//! What is known of a file, and of its disk.

#![allow(unsafe_code, reason = "the standard library has no stable way to these facts")]

use std::{
    fs::{File, Metadata},
    mem::ManuallyDrop,
    os::windows::{
        fs::MetadataExt as _,
        io::{AsRawHandle, FromRawHandle},
    },
    path::Path,
};

use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_BASIC_INFO, FileBasicInfo, GetDiskFreeSpaceExW,
    GetFileInformationByHandle, GetFileInformationByHandleEx,
};

use super::{AsFd, Errno, FileType, Result, Timespec, path_of, user_id};
use crate::win32::{checked, verbatim, wide};

/// The usual size of a cluster.
const BLOCK_LEN: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub st_dev: u64,
    pub st_ino: u64,
    pub st_mode: u32,
    pub st_nlink: u64,
    pub st_gid: u32,
    pub st_size: i64,
    pub st_blocks: i64,
    pub st_atime: i64,
    pub st_atime_nsec: u64,
    pub st_mtime: i64,
    pub st_mtime_nsec: u64,
    pub st_ctime: i64,
    pub st_ctime_nsec: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct StatVfs {
    pub f_frsize: u64,
    pub f_blocks: u64,
    pub f_bfree: u64,
    pub f_bavail: u64,
    pub f_files: u64,
    pub f_ffree: u64,
}

pub fn fstat(file: impl AsFd) -> Result<Stat> {
    let handle = file.as_fd().0.ok_or(Errno::INVAL)?.as_raw_handle();
    let (mut ids, mut times) = (BY_HANDLE_FILE_INFORMATION::default(), FILE_BASIC_INFO::default());
    // SAFETY: `file` keeps the handle open, and the `File` around it is never dropped. Each call fills one struct of the
    // type that it is asked for.
    let status = unsafe {
        checked(GetFileInformationByHandle(handle, &raw mut ids))?;
        checked(GetFileInformationByHandleEx(
            handle,
            FileBasicInfo,
            (&raw mut times).cast(),
            size_of_val(&times) as u32,
        ))?;
        ManuallyDrop::new(File::from_raw_handle(handle)).metadata()?
    };
    let changed = Timespec::from_ticks(times.ChangeTime);
    Ok(Stat {
        st_dev: ids.dwVolumeSerialNumber.into(),
        st_ino: u64::from(ids.nFileIndexHigh) << 32 | u64::from(ids.nFileIndexLow),
        st_mode: status.mode(),
        st_nlink: ids.nNumberOfLinks.into(),
        st_gid: status.gid(),
        st_size: status.len().cast_signed(),
        st_blocks: status.blocks().cast_signed(),
        st_atime: status.atime(),
        st_atime_nsec: status.atime_nsec().cast_unsigned(),
        st_mtime: status.mtime(),
        st_mtime_nsec: status.mtime_nsec().cast_unsigned(),
        st_ctime: changed.tv_sec,
        st_ctime_nsec: changed.tv_nsec.cast_unsigned(),
    })
}

pub fn statvfs(folder: &Path) -> Result<StatVfs> {
    // The path of a network share must end in a backslash.
    let path = wide(verbatim(folder)?.join(""))?;
    let (mut available, mut total, mut free) = (0, 0, 0);
    // SAFETY: the path ends in a NUL, and the call writes three numbers.
    checked(unsafe {
        GetDiskFreeSpaceExW(path.as_ptr(), &raw mut available, &raw mut total, &raw mut free)
    })?;
    let [f_bavail, f_blocks, f_bfree] = [available, total, free].map(|bytes| bytes / BLOCK_LEN);
    Ok(StatVfs { f_frsize: BLOCK_LEN, f_blocks, f_bfree, f_bavail, f_files: 0, f_ffree: 0 })
}

pub fn fstatvfs(folder: impl AsFd) -> Result<StatVfs> {
    statvfs(&path_of(folder.as_fd().0.ok_or(Errno::INVAL)?)?)
}

/// Every file counts as this user's own, and as having no holes.
pub trait MetadataExt {
    fn mode(&self) -> u32;
    fn blocks(&self) -> u64;
    fn atime(&self) -> i64;
    fn atime_nsec(&self) -> i64;
    fn mtime(&self) -> i64;
    fn mtime_nsec(&self) -> i64;

    fn uid(&self) -> u32 {
        user_id()
    }

    fn gid(&self) -> u32 {
        user_id()
    }
}

impl MetadataExt for Metadata {
    fn mode(&self) -> u32 {
        FileType::of(self.file_type()).mode()
    }

    fn blocks(&self) -> u64 {
        self.len().div_ceil(512).max(1)
    }

    fn atime(&self) -> i64 {
        Timespec::from_ticks(self.last_access_time().cast_signed()).tv_sec
    }

    fn atime_nsec(&self) -> i64 {
        Timespec::from_ticks(self.last_access_time().cast_signed()).tv_nsec
    }

    fn mtime(&self) -> i64 {
        Timespec::from_ticks(self.last_write_time().cast_signed()).tv_sec
    }

    fn mtime_nsec(&self) -> i64 {
        Timespec::from_ticks(self.last_write_time().cast_signed()).tv_nsec
    }
}
