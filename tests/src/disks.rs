//! Real file systems with limits that the scratch folder's does not have.

use std::{fs, path::PathBuf, process::Command};

use crate::lab::{Lab, Run, has, skip};

/// A mounted file system. It is unmounted when this is dropped.
///
/// Without the tools or the privilege to mount there is none, and the test is reported as skipped.
pub struct Disk {
    /// Where it is mounted.
    pub path: PathBuf,
}

impl Disk {
    /// One that is small enough to fill.
    pub fn small(lab: &Lab, size: &str) -> Option<Self> {
        Self::mount(
            lab,
            Command::new("mount").args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"]),
        )
    }

    /// As on a memory stick. It ignores case, and has no symlinks and no owners.
    pub fn exfat(lab: &Lab) -> Option<Self> {
        (has("mkfs.exfat") && has("mount.exfat-fuse")).then_some(())?;
        let (image, mut format) = (lab.path(), Command::new("mkfs.exfat"));
        fs::File::create(&image).and_then(|file| file.set_len(32 << 20)).expect("an image");
        format.arg(&image);
        Run::of(format).bytes();
        Self::mount(lab, Command::new("mount").args(["-t", "exfat-fuse", "-o", "loop"]).arg(image))
    }

    fn mount(lab: &Lab, mount: &mut Command) -> Option<Self> {
        let path = lab.folder(&[]);
        if !mount.arg(&path).output().is_ok_and(|done| done.status.success()) {
            skip("cannot mount a file system");
            return None;
        }
        Some(Self { path })
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(&self.path).output();
    }
}
