//! Files on macOS.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{fd::BorrowedFd, macos::fs::MetadataExt, unix::fs::FileExt},
    path::Path,
};

use memmap2::MmapMut;
use rustix::fs::{Mode, OFlags, fstatfs, openat};

/// The folder through which a process reaches its own open files.
pub(crate) const DESCRIPTOR_FOLDER: &str = "/dev/fd";

/// Allocates disk space for the first `len` bytes of `file`. Their contents are unspecified
/// afterwards.
pub fn reserve(file: &File, len: u64) -> io::Result<()> {
    // rustix's `fallocate` is not used, because on macOS it also sets the length and so may
    // truncate the file.
    file.write_all_at(&vec![0; len as usize], 0)
}

/// Always fails on macOS, so that the caller writes large files through the page cache.
pub(super) fn write_direct(_file: &File, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Always fails on macOS, so that the caller reads through the page cache.
pub fn read_direct(_path: &Path, _offset: u64, _len: usize) -> io::Result<(Vec<u8>, Range<usize>)> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Does nothing, because macOS has no huge pages to ask for.
pub(super) fn ask_for_huge_pages(_map: &MmapMut) -> io::Result<()> {
    Ok(())
}

/// Returns once all that was written to the file system of `file` is on its disk.
pub(super) fn sync_file_system(file: &File) -> io::Result<()> {
    // `sync` hands all pending writes to the drives, and `sync_all` makes the drive of `file` flush
    // its cache.
    rustix::fs::sync();
    file.sync_all()
}

/// Opens `path` in `folder` with `flags`, and follows no symlink on the way.
pub fn open_without_symlinks(
    folder: BorrowedFd<'_>,
    path: &[u8],
    flags: OFlags,
) -> io::Result<File> {
    let flags = flags | OFlags::from_bits_retain(libc::O_NOFOLLOW_ANY.cast_unsigned());
    Ok(openat(folder, path, flags, Mode::empty())?.into())
}

/// Always `None` on macOS, where the caller must compare device numbers to find a mount point.
pub fn is_mount_root(_path: &Path) -> Option<bool> {
    None
}

/// Whether `path` is immutable or append-only.
pub fn is_immutable(path: &Path) -> bool {
    const ANY: u32 = libc::UF_IMMUTABLE | libc::UF_APPEND | libc::SF_IMMUTABLE | libc::SF_APPEND;
    path.symlink_metadata().is_ok_and(|status| status.st_flags() & ANY != 0)
}

/// Whether the file system of `folder` may hold more bytes than it reports as free. APFS frees
/// space on demand.
pub fn may_compress(folder: BorrowedFd<'_>) -> bool {
    let kind = fstatfs(folder).map(|disk| disk.f_fstypename.map(|letter| letter as u8));
    kind.is_ok_and(|kind| kind.starts_with(b"apfs\0") || kind.starts_with(b"zfs\0"))
}

/// Whether the file system of `file` has stable inode numbers and real ctimes.
pub fn has_true_ctimes(file: &File) -> bool {
    let kind = fstatfs(file).map(|disk| disk.f_fstypename.map(|letter| letter as u8));
    kind.is_ok_and(|kind| kind.starts_with(b"apfs\0") || kind.starts_with(b"hfs\0"))
}
