//! A stand-in for a network share, through FUSE: it passes on to a folder, and has two quirks.
//!
//! Like the shares of WSL and VirtualBox it reports 999 inodes in all and a million free. Like NFS
//! it takes writes over its quota, drops them, and says so only when the file is closed.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs, io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use fuser::{
    BackgroundSession, BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem,
    FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyWrite, Request, Session, TimeOrNow,
    WriteFlags,
};
use parking_lot::Mutex;

use crate::lab::{Lab, skip};

/// A mounted share. It is unmounted when this is dropped.
pub struct Share {
    /// Where it is mounted.
    pub path: PathBuf,
    /// The folder that holds its files.
    pub backing: PathBuf,
    _session: BackgroundSession,
}

struct Passthrough {
    /// The path of each inode, from number 1 on.
    paths: Mutex<Vec<PathBuf>>,
    max_file_len: u64,
    over_quota: Mutex<HashSet<u64>>,
}

impl Share {
    /// `None`, and the test is reported as skipped, if FUSE cannot be mounted.
    pub fn mount(lab: &Lab, max_file_len: u64) -> Option<Self> {
        let (path, backing) = (lab.folder(&[]), lab.folder(&[]));
        let files = Passthrough {
            paths: Mutex::new(vec![backing.clone()]),
            max_file_len,
            over_quota: Mutex::default(),
        };
        let session = Session::new(files, &path, &Config::default()).and_then(Session::spawn);
        let session = session.inspect_err(|error| skip(&format!("cannot mount FUSE: {error}")));
        Some(Self { path, backing, _session: session.ok()? })
    }
}

impl Passthrough {
    fn path(&self, inode: INodeNo) -> PathBuf {
        self.paths.lock()[inode.0 as usize - 1].clone()
    }

    fn attributes(&self, path: &Path) -> io::Result<FileAttr> {
        let (status, mut paths) = (path.symlink_metadata()?, self.paths.lock());
        let at = paths.iter().position(|known| known == path).unwrap_or_else(|| {
            paths.push(path.into());
            paths.len() - 1
        });
        let time = SystemTime::UNIX_EPOCH;
        Ok(FileAttr {
            ino: INodeNo(at as u64 + 1),
            size: status.len(),
            blocks: status.blocks(),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: if status.is_dir() { FileType::Directory } else { FileType::RegularFile },
            perm: 0o755,
            nlink: 1,
            uid: status.uid(),
            gid: status.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }

    fn open_to_write(&self, inode: INodeNo) -> io::Result<fs::File> {
        fs::File::options().write(true).open(self.path(inode))
    }
}

fn entry(found: io::Result<FileAttr>, reply: ReplyEntry) {
    match found {
        Ok(found) => reply.entry(&Duration::ZERO, &found, Generation(0)),
        Err(error) => reply.error(error.into()),
    }
}

fn done(outcome: io::Result<()>, reply: ReplyEmpty) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

impl Filesystem for Passthrough {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(self.attributes(&self.path(parent).join(name)), reply);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.attributes(&self.path(inode)) {
            Ok(found) => reply.attr(&Duration::ZERO, &found),
            Err(error) => reply.error(error.into()),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        reply: ReplyAttr,
    ) {
        match size.map_or(Ok(()), |size| self.open_to_write(inode)?.set_len(size)) {
            Ok(()) => self.getattr(request, inode, None, reply),
            Err(error) => reply.error(error.into()),
        }
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, reply: ReplyEntry) {
        let path = self.path(parent).join(name);
        entry(fs::create_dir(&path).and_then(|()| self.attributes(&path)), reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        reply: ReplyCreate,
    ) {
        let path = self.path(parent).join(name);
        match fs::File::create(&path).and_then(|_| self.attributes(&path)) {
            Ok(made) => reply.created(
                &Duration::ZERO,
                &made,
                Generation(0),
                FileHandle(0),
                FopenFlags::empty(),
            ),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        if offset + data.len() as u64 > self.max_file_len {
            self.over_quota.lock().insert(inode.0);
        } else if let Err(error) =
            self.open_to_write(inode).and_then(|file| file.write_all_at(data, offset))
        {
            return reply.error(error.into());
        }
        reply.written(data.len() as u32);
    }

    fn flush(&self, _: &Request, inode: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        if self.over_quota.lock().remove(&inode.0) {
            reply.error(Errno::EDQUOT)
        } else {
            reply.ok()
        }
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        reply: ReplyEmpty,
    ) {
        if !flags.is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let (from, to) = (self.path(parent).join(name), self.path(new_parent).join(new_name));
        let renamed = fs::rename(&from, &to);
        for path in self.paths.lock().iter_mut().filter(|_| renamed.is_ok()) {
            if let Ok(inside) = path.strip_prefix(&from) {
                *path = to.components().chain(inside.components()).collect();
            } else if path.starts_with(&to) {
                path.clear();
            }
        }
        done(renamed, reply);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(fs::remove_file(self.path(parent).join(name)), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(fs::remove_dir(self.path(parent).join(name)), reply);
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let entries = fs::read_dir(self.path(inode)).into_iter().flatten().flatten();
        for (next, entry) in (1..).zip(entries).skip(offset as usize) {
            let Ok(found) = self.attributes(&entry.path()) else { continue };
            if reply.add(found.ino, next, found.kind, entry.file_name()) {
                break;
            }
        }
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(1 << 30, 1 << 30, 1 << 30, 999, 1_000_000, 4096, 255, 4096);
    }
}
