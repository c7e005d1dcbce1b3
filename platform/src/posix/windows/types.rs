//! Handles, flags and times.

use std::{
    fs::{self, File},
    os::windows::io::{AsHandle, BorrowedHandle, OwnedHandle},
    sync::Arc,
    time::{Duration, SystemTime},
};

use bitflags::bitflags;

pub type OwnedFd = OwnedHandle;

/// An open file or folder, or else the working folder.
#[derive(Clone, Copy, Debug)]
pub struct BorrowedFd<'a>(pub(crate) Option<BorrowedHandle<'a>>);

pub const CWD: BorrowedFd<'static> = BorrowedFd(None);

pub trait AsFd {
    fn as_fd(&self) -> BorrowedFd<'_>;
}

impl AsFd for BorrowedFd<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        *self
    }
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        BorrowedFd(Some(self.as_handle()))
    }
}

impl AsFd for OwnedFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        BorrowedFd(Some(self.as_handle()))
    }
}

impl<T: AsFd> AsFd for &T {
    fn as_fd(&self) -> BorrowedFd<'_> {
        T::as_fd(self)
    }
}

impl<T: AsFd> AsFd for Arc<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        T::as_fd(self)
    }
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct OFlags: u32 {
        const RDONLY = 0;
        const CLOEXEC = 0;
        const NONBLOCK = 0;
        const RDWR = 1;
        const CREATE = 1 << 1;
        const EXCL = 1 << 2;
        const DIRECTORY = 1 << 3;
        const NOFOLLOW = 1 << 4;
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct AtFlags: u32 {
        const SYMLINK_NOFOLLOW = 1;
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct RenameFlags: u32 {
        const EXCHANGE = 1;
        const NOREPLACE = 1 << 1;
    }

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Mode: u32 {
        const RWXU = 0o700;
        const SGID = 0o2000;
    }
}

impl Mode {
    pub fn from_raw_mode(mode: u32) -> Self {
        Self::from_bits_truncate(mode)
    }
}

impl From<u32> for Mode {
    fn from(mode: u32) -> Self {
        Self::from_raw_mode(mode)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileType {
    RegularFile,
    Directory,
    /// A symlink or a junction. Other reparse points, such as the files of a cloud drive, count as what they stand for.
    Symlink,
    Unknown,
}

impl FileType {
    pub fn from_raw_mode(mode: u32) -> Self {
        let kinds = [Self::RegularFile, Self::Directory, Self::Symlink];
        kinds.into_iter().find(|kind| kind.mode() == mode).unwrap_or(Self::Unknown)
    }

    pub(super) fn of(kind: fs::FileType) -> Self {
        match (kind.is_symlink(), kind.is_dir()) {
            (true, _) => Self::Symlink,
            (_, true) => Self::Directory,
            _ => Self::RegularFile,
        }
    }

    /// The mode that such an entry usually has on Unix.
    pub(super) fn mode(self) -> u32 {
        match self {
            Self::RegularFile => 0o100_644,
            Self::Directory => 0o040_755,
            Self::Symlink => 0o120_777,
            Self::Unknown => 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Gid;

impl Gid {
    pub fn from_raw(_id: u32) -> Self {
        Self
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timespec {
    pub tv_sec: i64,
    pub tv_nsec: i64,
}

#[derive(Clone, Debug)]
pub struct Timestamps {
    pub last_access: Timespec,
    pub last_modification: Timespec,
}

impl Timespec {
    /// From a count of 100 ns since the year 1601.
    pub(super) fn from_ticks(ticks: i64) -> Self {
        const PER_SECOND: i64 = 10_000_000;
        const SECONDS_BEFORE_1970: i64 = 11_644_473_600;
        Self {
            tv_sec: ticks.div_euclid(PER_SECOND) - SECONDS_BEFORE_1970,
            tv_nsec: ticks.rem_euclid(PER_SECOND) * 100,
        }
    }

    pub(super) fn to_time(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.tv_sec.unsigned_abs());
        let second = match self.tv_sec {
            0.. => SystemTime::UNIX_EPOCH.checked_add(whole),
            _ => SystemTime::UNIX_EPOCH.checked_sub(whole),
        };
        second?.checked_add(Duration::from_nanos(self.tv_nsec.try_into().ok()?))
    }
}
