//! Files on Linux and macOS alike.

use std::{
    fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions, TryLockError},
    io::{self, IoSlice},
    ops::Deref,
    os::unix::fs::{
        DirBuilderExt, FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt,
    },
    path::{Path, PathBuf},
};

use rustix::fs::{
    Access, XattrFlags, access, lgetxattr, llistxattr, llistxattr_query, lremovexattr, lsetxattr,
};
use tempfile::NamedTempFile;

use super::{
    Inode,
    system::{DESCRIPTOR_FOLDER, sync_file_system},
};

/// Linux's limit on the length of an extended attribute's value, and of the list of attribute
/// names.
const MAX_XATTR_LEN: usize = 64 << 10;
const ACCESS_LIST: &[u8] = b"system.posix_acl_access";

impl Inode {
    /// The facts about the entry at `path`, of which `status` is the metadata.
    pub fn at(_path: &Path, status: &Metadata) -> io::Result<Self> {
        Ok(Self::in_status(status))
    }

    /// The facts about `file`, of which `status` is the metadata.
    pub fn of(_file: &File, status: &Metadata) -> io::Result<Self> {
        Ok(Self::in_status(status))
    }

    fn in_status(status: &Metadata) -> Self {
        Self {
            id: (status.dev(), status.ino()),
            links: status.nlink(),
            changed: (status.ctime(), status.ctime_nsec()),
            born: status.created().ok(),
        }
    }
}

/// An open folder that no other holder of this type has. On a file system without locks, it is only open.
#[derive(Debug)]
pub struct LockedFolder(File);

impl LockedFolder {
    /// `None` if another holder has `folder`.
    pub fn try_new(folder: File) -> Option<Self> {
        (!matches!(folder.try_lock(), Err(TryLockError::WouldBlock))).then_some(Self(folder))
    }
}

impl Deref for LockedFolder {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

/// Waits until no other holder has the folder at `path`.
pub fn lock_folder(path: &Path) -> io::Result<LockedFolder> {
    let folder = File::open(path)?;
    let _ = folder.lock();
    Ok(LockedFolder(folder))
}

/// Opens a file or a folder for reading.
pub fn open(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Creates `path` and the missing folders above it, for this user alone.
pub fn create_private_folders(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// A new file in `folder` that only this user can read.
pub fn private_temp_file(folder: &Path) -> io::Result<NamedTempFile> {
    NamedTempFile::new_in(folder)
}

/// Options for a file in a [private folder](create_private_folders).
pub fn private_options() -> OpenOptions {
    let mut options = File::options();
    options.mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

/// Gives a temporary file its final name.
pub fn persist(file: NamedTempFile, to: &Path, may_replace: bool) -> io::Result<()> {
    let persisted = if may_replace { file.persist(to) } else { file.persist_noclobber(to) };
    persisted.map(drop).map_err(|failed| failed.error)
}

/// Like [`fs::rename`].
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// Always false, because an open file hinders no [`rename`] on Unix.
pub fn may_be_in_use(_error: &io::Error) -> bool {
    false
}

/// Makes the names in the folder at `path` survive a power cut.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Makes the bytes of the file at `path` survive a power cut.
pub fn sync_file(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_data()
}

/// Makes everything at `path` and beneath it survive a power cut.
pub fn sync_tree(path: &Path) -> io::Result<()> {
    sync_file_system(&File::open(path.parent().unwrap_or(path))?)
}

/// Reads exactly `len` bytes at `offset`.
pub fn read_vec_at(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len);
    // Try a single `pread` into uninitialized memory first, which avoids zeroing the buffer. It
    // nearly always reads everything.
    let got = rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), offset);
    let got = got.unwrap_or(0).min(len);
    bytes.resize(len, 0);
    file.read_exact_at(&mut bytes[got..], offset + got as u64).map(|()| bytes)
}

/// Writes `parts` one after another, from `offset` on.
pub fn write_parts_at(file: &File, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
    let mut slices: Vec<_> =
        parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, rest, offset))?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        offset += written as u64;
        IoSlice::advance_slices(&mut rest, written);
    }
    Ok(())
}

/// Sets the permission bits of what `path` leads to.
pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

/// Sets the owner or the group of `path` itself, even if it is a symlink.
pub fn set_owner(path: &Path, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
    std::os::unix::fs::lchown(path, user, group)
}

/// Sets the owner and the group of `file`.
pub fn set_owner_of(file: &File, user: u32, group: u32) -> io::Result<()> {
    std::os::unix::fs::fchown(file, Some(user), Some(group))
}

/// Copies access control lists, security labels and user attributes, as far as it can. File capabilities are not
/// copied, because they grant privileges as set-user-ID does.
pub fn copy_rights(old: &Path, new: &Path) -> io::Result<()> {
    // This fails if there is no such list.
    let _ = lremovexattr(new, ACCESS_LIST);
    if llistxattr_query(old).unwrap_or(0) == 0 {
        return Ok(());
    }
    let (mut names, mut value) = (vec![0u8; MAX_XATTR_LEN], vec![0u8; MAX_XATTR_LEN]);
    let len = llistxattr(old, &mut names[..])?;
    let is_kept = |name: &&[u8]| {
        name.starts_with(b"system.") || name.starts_with(b"user.") || *name == b"security.selinux"
    };
    let mut outcome = Ok(());
    for name in names[..len].split(|byte| *byte == 0).filter(is_kept) {
        let copied = lgetxattr(old, name, &mut value[..])
            .and_then(|len| lsetxattr(new, name, &value[..len], XattrFlags::empty()));
        outcome = outcome.and(copied);
    }
    Ok(outcome?)
}

/// Attaches the invisible mark `name` to `path`. Some disks take none.
pub fn set_mark(path: &Path, name: &str) -> io::Result<()> {
    Ok(lsetxattr(path, format!("user.{name}"), b"1", XattrFlags::empty())?)
}

/// Whether `path` has the [mark](set_mark) `name`.
pub fn has_mark(path: &Path, name: &str) -> bool {
    lgetxattr(path, format!("user.{name}"), &mut [0u8; 1][..]).is_ok()
}

/// Whether `path` leads to a device, a FIFO, a socket or one of this process's open files.
pub fn is_special(path: &Path) -> bool {
    let is_special = |kind: fs::FileType| {
        kind.is_fifo() || kind.is_socket() || kind.is_block_device() || kind.is_char_device()
    };
    // Check the link's target too, because `/dev/stdout` leads to a file descriptor, and from there
    // to a regular file if the output is redirected.
    fs::metadata(path).is_ok_and(|reached| is_special(reached.file_type()))
        || fs::read_link(path)
            .is_ok_and(|target| path.with_file_name(target).starts_with(DESCRIPTOR_FOLDER))
}

/// Whether this user may list the folder at `path` and remove things from it.
pub fn may_empty(path: &Path) -> bool {
    access(path, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK).is_ok()
}

/// Where a person finds the machine's other drives, each with a name to show.
pub fn drives() -> Vec<(String, PathBuf)> {
    let folder =
        ["/run/media", "/media", "/Volumes"].map(Path::new).into_iter().find(|path| path.is_dir());
    Vec::from_iter(folder.map(|folder| ("Drives".into(), folder.into())))
}
