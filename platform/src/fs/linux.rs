//! Files on Linux.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{fd::BorrowedFd, unix::fs::FileExt},
    path::Path,
};

use memmap2::{Advice, MmapMut};
use rustix::{
    fs::{
        AtFlags, CWD, FallocateFlags, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags,
        fallocate, fcntl_setfl, fstatfs, openat, openat2, statx, syncfs,
    },
    io::Errno,
};

use super::direct::PAGE;

/// The folder through which a process reaches its own open files.
pub(crate) const DESCRIPTOR_FOLDER: &str = "/proc/self/fd";

/// Allocates disk space for the first `len` bytes of `file`. Their contents are unspecified
/// afterwards.
pub fn reserve(file: &File, len: u64) -> io::Result<()> {
    Ok(fallocate(file, FallocateFlags::empty(), 0, len)?)
}

/// Writes `bytes` at `offset`. The whole pages among them bypass the page cache (`O_DIRECT`), so
/// the address of `bytes` must equal `offset` modulo the size of a page.
pub(super) fn write_direct(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let head_len = ((offset.next_multiple_of(PAGE as u64) - offset) as usize).min(bytes.len());
    let (head, rest) = bytes.split_at(head_len);
    let (pages, tail) = rest.split_at(rest.len() / PAGE * PAGE);
    // Allocate the whole range first, so that the partial pages at its ends are not placed apart
    // from the rest on the disk.
    fallocate(file, FallocateFlags::empty(), offset, bytes.len() as u64)?;
    fcntl_setfl(file, OFlags::DIRECT)?;
    let written = file.write_all_at(pages, offset + head_len as u64);
    fcntl_setfl(file, OFlags::empty())?;
    written?;
    file.write_all_at(head, offset)?;
    file.write_all_at(tail, offset + (bytes.len() - tail.len()) as u64)
}

/// Reads `len` bytes at `offset` in the file at `path`, and bypasses the page cache (`O_DIRECT`).
/// Returns a buffer, and the range of it that holds those bytes.
pub fn read_direct(path: &Path, offset: u64, len: usize) -> io::Result<(Vec<u8>, Range<usize>)> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::DIRECT;
    let file = File::from(openat(CWD, path, flags, Mode::empty())?);
    let padding = offset as usize % PAGE;
    let pages_len = (padding + len).next_multiple_of(PAGE);
    let mut buffer = vec![0; pages_len + PAGE];
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE;
    if file.read_at(&mut buffer[start..][..pages_len], offset - padding as u64)? < padding + len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok((buffer, start + padding..start + padding + len))
}

/// Asks for `map` to be backed by huge pages.
pub(super) fn ask_for_huge_pages(map: &MmapMut) -> io::Result<()> {
    map.advise(Advice::HugePage)
}

/// Returns once all that was written to the file system of `file` is on its disk.
pub(super) fn sync_file_system(file: &File) -> io::Result<()> {
    Ok(syncfs(file)?)
}

/// Opens `path` in `folder` with `flags`, and follows no symlink on the way.
pub fn open_without_symlinks(
    folder: BorrowedFd<'_>,
    path: &[u8],
    flags: OFlags,
) -> io::Result<File> {
    match openat2(folder, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        // `openat2` is missing before Linux 5.6, and some containers' system call filters reject
        // it.
        Err(Errno::NOSYS | Errno::PERM) => open_name_by_name(folder, path, flags),
        opened => Ok(opened?.into()),
    }
}

fn open_name_by_name(folder: BorrowedFd<'_>, path: &[u8], flags: OFlags) -> io::Result<File> {
    let mut names = path.split(|byte| *byte == b'/');
    let (last, mut parent) = (names.next_back().unwrap_or_default(), folder.try_clone_to_owned()?);
    for name in names {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        parent = openat(&parent, name, flags, Mode::empty())?;
    }
    Ok(openat(&parent, last, flags | OFlags::NOFOLLOW, Mode::empty())?.into())
}

/// Whether something is mounted at `path`. `None` before Linux 5.8.
pub fn is_mount_root(path: &Path) -> Option<bool> {
    has_attribute(path, StatxAttributes::MOUNT_ROOT)
}

/// Whether `path` is immutable or append-only.
pub fn is_immutable(path: &Path) -> bool {
    has_attribute(path, StatxAttributes::IMMUTABLE | StatxAttributes::APPEND) == Some(true)
}

fn has_attribute(path: &Path, any_of: StatxAttributes) -> Option<bool> {
    let status = statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty()).ok()?;
    status.stx_attributes_mask.intersects(any_of).then(|| status.stx_attributes.intersects(any_of))
}

/// Whether the file system of `folder` may compress files, and so hold more bytes than it reports
/// as free.
pub fn may_compress(folder: BorrowedFd<'_>) -> bool {
    /// Btrfs, ZFS and bcachefs.
    const KINDS: [u32; 3] = [0x9123_683e, 0x2fc1_2fc1, 0xca45_1a4e];
    fstatfs(folder).is_ok_and(|disk| KINDS.contains(&(disk.f_type as u32)))
}

/// Whether the file system of `file` has stable inode numbers and real ctimes from this machine's
/// clock. FAT and FUSE make both up, and a network file system uses another machine's clock.
pub fn has_true_ctimes(file: &File) -> bool {
    /// ext, XFS, Btrfs, ZFS, F2FS, bcachefs, overlayfs and tmpfs.
    const KINDS: [u32; 8] = [
        0xef53,
        0x5846_5342,
        0x9123_683e,
        0x2fc1_2fc1,
        0xf2f5_2010,
        0xca45_1a4e,
        0x794c_7630,
        0x0102_1994,
    ];
    fstatfs(file).is_ok_and(|disk| KINDS.contains(&(disk.f_type as u32)))
}

#[cfg(test)]
mod tests {
    use std::os::{fd::AsFd, unix::fs::symlink};

    use super::*;

    #[test]
    fn neither_way_of_opening_follows_a_symlink() {
        let scratch = tempfile::tempdir().unwrap();
        let at = |path| scratch.path().join(path);
        std::fs::create_dir_all(at("a/b")).unwrap();
        std::fs::write(at("a/b/file"), "").unwrap();
        symlink("b", at("a/to-folder")).unwrap();
        symlink("b/file", at("a/to-file")).unwrap();
        let top = File::open(scratch.path()).unwrap();
        for open in [open_without_symlinks, open_name_by_name] {
            let opens = |path: &str| open(top.as_fd(), path.as_bytes(), OFlags::RDONLY).is_ok();
            assert_eq!(
                ["a/b/file", "a/to-folder/file", "a/to-file"].map(opens),
                [true, false, false]
            );
        }
    }
}
