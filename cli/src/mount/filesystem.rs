//! Answering the kernel's FUSE requests. A request that needs the ring runs as an async task, and
//! any failure of that task is reported as `EIO`.

use std::{
    collections::HashMap,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use chordfs_fs_layer::{Attributes, Entry, Error, TreeNode};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyOpen, Request,
};
use futures::{
    StreamExt,
    stream::{BoxStream, Peekable},
};
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::oneshot};

use super::{
    inodes::{Inodes, ROOT},
    window::Window,
};
use crate::text::report;

/// How long the kernel may cache entries and attributes. Nothing in a mount ever changes.
const FOR_EVER: Duration = Duration::from_secs(365 * 86_400);
/// The number of offsets that `.` and `..` take at the start of a listing.
const DOTS: u64 = 2;

pub struct Mounted {
    inodes: Arc<Inodes>,
    runtime: Handle,
    next_handle: AtomicU64,
    windows: Open<Window>,
    cursors: Open<Option<Cursor>>,
    /// The time of whatever was published without times.
    mounted_at: SystemTime,
    /// Dropped when the mount ends.
    _ended: oneshot::Sender<()>,
}

/// The state of each open handle.
type Open<T> = Mutex<HashMap<u64, Arc<tokio::sync::Mutex<T>>>>;

/// The position that a directory listing has reached, so that the next `readdir` can resume there.
struct Cursor {
    entries: Peekable<BoxStream<'static, Result<Entry, Error>>>,
    taken: u64,
}

impl Mounted {
    pub fn new(inodes: Inodes, ended: oneshot::Sender<()>) -> Self {
        Self {
            inodes: Arc::new(inodes),
            runtime: Handle::current(),
            next_handle: AtomicU64::new(0),
            windows: Mutex::default(),
            cursors: Mutex::default(),
            mounted_at: SystemTime::now(),
            _ended: ended,
        }
    }

    fn open_with<T>(&self, open: &Open<T>, state: T) -> FileHandle {
        let handle = self.next_handle.fetch_add(1, Ordering::Relaxed);
        open.lock().insert(handle, Arc::new(state.into()));
        FileHandle(handle)
    }
}

/// A `node` of `None` stands for the root folder.
fn attributes(
    inode: u64,
    node: Option<&TreeNode>,
    own: Option<Attributes>,
    mounted_at: SystemTime,
) -> FileAttr {
    let (perm, size) = match node {
        Some(TreeNode::File(file)) => (if file.is_executable { 0o555 } else { 0o444 }, file.size()),
        Some(TreeNode::Symlink(target)) => (0o777, target.len() as u64),
        Some(TreeNode::Folder(_)) | None => (0o555, 0),
    };
    // The owner can read everything, as after a download.
    let perm = own.map_or(perm, |own| own.mode as u16 | perm & 0o500);
    let time = own.and_then(|own| own.modified()).unwrap_or(mounted_at);
    FileAttr {
        ino: INodeNo(inode),
        size,
        blocks: size.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: node.map_or(FileType::Directory, kind),
        perm,
        nlink: 1,
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}

fn kind(node: &TreeNode) -> FileType {
    match node {
        TreeNode::File(_) => FileType::RegularFile,
        TreeNode::Folder(_) => FileType::Directory,
        TreeNode::Symlink(_) => FileType::Symlink,
    }
}

fn failed(error: Error) -> Errno {
    tracing::warn!("{}", report(&error));
    Errno::EIO
}

/// Fills `reply` with the entries of `inode`, starting at `offset`.
async fn list(
    inodes: &Inodes,
    inode: u64,
    cursor: &mut Option<Cursor>,
    offset: u64,
    reply: &mut ReplyDirectory,
) -> Result<(), Error> {
    for (place, name, inode) in [(0, ".", inode), (1, "..", inodes.parent(inode))] {
        if place >= offset && reply.add(INodeNo(inode), place + 1, FileType::Directory, name) {
            return Ok(());
        }
    }
    let resumed = cursor.take().filter(|cursor| cursor.taken <= offset.saturating_sub(DOTS));
    let mut at =
        resumed.unwrap_or_else(|| Cursor { entries: inodes.entries(inode).peekable(), taken: 0 });
    while let Some(next) = Pin::new(&mut at.entries).peek().await {
        let place = at.taken + DOTS;
        if let Ok(entry) = next
            && place >= offset
            && reply.add(
                INodeNo(inodes.note(inode, entry)),
                place + 1,
                kind(&entry.node),
                OsStr::from_bytes(&entry.name),
            )
        {
            break;
        }
        at.entries.next().await.transpose()?;
        at.taken += 1;
    }
    *cursor = Some(at);
    Ok(())
}

impl Filesystem for Mounted {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (inodes, name, time) = (self.inodes.clone(), name.to_owned(), self.mounted_at);
        self.runtime.spawn(async move {
            match inodes.look_up(parent.0, name.as_bytes()).await {
                Ok(Some((inode, node))) => reply.entry(
                    &FOR_EVER,
                    &attributes(inode, Some(&node), inodes.attributes(inode), time),
                    Generation(0),
                ),
                Ok(None) => reply.error(Errno::ENOENT),
                Err(error) => reply.error(failed(error)),
            }
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.inodes.forget(inode.0, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.inodes.node(inode.0) {
            None if inode.0 != ROOT => reply.error(Errno::ENOENT),
            node => reply.attr(
                &FOR_EVER,
                &attributes(
                    inode.0,
                    node.as_ref(),
                    self.inodes.attributes(inode.0),
                    self.mounted_at,
                ),
            ),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.inodes.node(inode.0) {
            Some(TreeNode::Symlink(target)) => reply.data(&target),
            _ => reply.error(Errno::EINVAL),
        }
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match self.inodes.node(inode.0) {
            Some(TreeNode::File(file)) => {
                reply.opened(
                    self.open_with(&self.windows, Window::at(file, 0)),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            }
            _ => reply.error(Errno::EISDIR),
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let Some(window) = self.windows.lock().get(&handle.0).cloned() else {
            return reply.error(Errno::EBADF);
        };
        let inodes = self.inodes.clone();
        self.runtime.spawn(async move {
            let mut window = window.lock().await;
            if offset == 0 {
                inodes.prefetch(inode.0).await;
            }
            match window.read(&inodes.tree, offset, len).await {
                Ok(bytes) => reply.data(&bytes),
                Err(error) => reply.error(failed(error)),
            }
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.windows.lock().remove(&handle.0);
        reply.ok();
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.open_with(&self.cursors, None), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let Some(cursor) = self.cursors.lock().get(&handle.0).cloned() else {
            return reply.error(Errno::EBADF);
        };
        let inodes = self.inodes.clone();
        self.runtime.spawn(async move {
            match list(&inodes, inode.0, &mut *cursor.lock().await, offset, &mut reply).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(failed(error)),
            }
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.cursors.lock().remove(&handle.0);
        reply.ok();
    }
}
