//! Real file systems with limits that the scratch folder's does not have.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::lab::{Lab, Run, has, skip};

/// A mounted file system. It is unmounted when this is dropped.
///
/// Without the tools or the privilege to mount there is none, and the test is reported as skipped.
pub struct Disk {
    /// Where it is mounted.
    pub path: PathBuf,
}

/// Runs `script` in `folder`, and returns its output. It must succeed.
#[track_caller]
pub fn sh(folder: &Path, script: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(folder);
    Run::of(shell).text()
}

impl Disk {
    /// Whatever comes to be mounted at `path`.
    pub fn at(path: PathBuf) -> Self {
        Self { path }
    }

    /// One with every feature of a Linux disk.
    pub fn ext4(lab: &Lab) -> Option<Self> {
        (has("mkfs.ext4") && has("chattr")).then_some(())?;
        Self::mount(lab, Command::new("mount").args(["-o", "loop"]).arg(image(lab, "mkfs.ext4")))
    }

    /// As in a container, with `lower` as its image.
    pub fn overlay(lab: &Lab, lower: &Path) -> Option<Self> {
        let [upper, work] = [(); 2].map(|()| lab.folder(&[]));
        let (lower, upper, work) = (lower.display(), upper.display(), work.display());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work},redirect_dir=off");
        Self::mount(lab, Command::new("mount").args(["-t", "overlay", "-o", &options, "overlay"]))
    }

    /// One that is small enough to fill.
    pub fn small(lab: &Lab, size: &str) -> Option<Self> {
        Self::mount(
            lab,
            Command::new("mount").args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"]),
        )
    }

    /// As on a memory stick. It ignores case, and has no symlinks, and shows one owner for all.
    pub fn exfat(lab: &Lab) -> Option<Self> {
        (has("mkfs.exfat") && has("mount.exfat-fuse")).then_some(())?;
        let options = ["-t", "exfat-fuse", "-o", "loop,uid=1234"];
        Self::mount(lab, Command::new("mount").args(options).arg(image(lab, "mkfs.exfat")))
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

fn image(lab: &Lab, formatter: &str) -> PathBuf {
    let (image, mut format) = (lab.path(), Command::new(formatter));
    fs::File::create(&image).and_then(|file| file.set_len(48 << 20)).expect("an image");
    format.arg(&image);
    Run::of(format).bytes();
    image
}

impl Drop for Disk {
    fn drop(&mut self) {
        if chordfs_fs_layer::is_mount_point(&self.path) {
            let _ = Command::new("umount").arg("-l").arg(&self.path).output();
        }
    }
}
