//! From a folder and a relative path to a whole path. This is where a stranger's names are checked.

use std::{
    ffi::OsString,
    io,
    os::windows::{
        ffi::OsStringExt,
        io::{AsRawHandle, BorrowedHandle},
    },
    path::{Path, PathBuf},
};

use windows_sys::Win32::Storage::FileSystem::{
    GetFinalPathNameByHandleW, VOLUME_NAME_DOS, VOLUME_NAME_NT,
};

use super::{AsFd, Errno, Result};
use crate::path::{is_plain_name, os_str, to_utf16};

const MAX_NAME_UNITS: usize = 255;

/// A path in one of the forms that rustix takes.
pub trait Arg {
    fn bytes(&self) -> &[u8];
}

impl Arg for &[u8] {
    fn bytes(&self) -> &[u8] {
        self
    }
}

impl Arg for &str {
    fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Arg for &Path {
    fn bytes(&self) -> &[u8] {
        self.as_os_str().as_encoded_bytes()
    }
}

impl Arg for &PathBuf {
    fn bytes(&self) -> &[u8] {
        self.as_os_str().as_encoded_bytes()
    }
}

/// The path of something that may exist. A name such as `CON` or `a.` is taken letter for letter, because other systems
/// can leave such files on a disk.
pub fn existing(folder: impl AsFd, path: impl Arg) -> Result<PathBuf> {
    let path = path.bytes();
    let (mut whole, names) = match folder.as_fd().0 {
        Some(folder) => (path_of(folder)?, path),
        None if path.starts_with(br"\\?\") => {
            let (top, names) =
                path.split_at(path.iter().position(|byte| *byte == b'/').unwrap_or(path.len()));
            (os_str(top).into_owned().into(), names)
        }
        // This is a path that the user has given.
        None => return Ok(os_str(path).into_owned().into()),
    };
    for name in names.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            // Content has no such name.
            b".." => drop(whole.pop()),
            _ => {
                let units =
                    to_utf16(name).filter(|_| !name.iter().any(|byte| br"\:".contains(byte)));
                match units.ok_or(Errno::INVAL)? {
                    units if units.len() > MAX_NAME_UNITS => return Err(Errno::NAMETOOLONG),
                    units => whole.push(OsString::from_wide(&units)),
                }
            }
        }
    }
    Ok(whole)
}

/// The path of something that is about to be created.
pub fn fresh(folder: impl AsFd, path: impl Arg) -> Result<PathBuf> {
    let whole = existing(folder, path)?;
    let is_plain = whole.file_name().is_some_and(|name| is_plain_name(name.as_encoded_bytes()));
    if is_plain { Ok(whole) } else { Err(Errno::INVAL) }
}

/// Where the file or folder behind `handle` is now, as a path that begins with `\\?\`.
pub fn path_of(handle: BorrowedHandle<'_>) -> io::Result<PathBuf> {
    // The drivers of some RAM disks and encrypted volumes do not know their own drive letter.
    final_path(handle, VOLUME_NAME_DOS, "")
        .or_else(|_| final_path(handle, VOLUME_NAME_NT, r"\\?\GLOBALROOT"))
}

#[allow(unsafe_code, reason = "the standard library has this call only for paths")]
fn final_path(handle: BorrowedHandle<'_>, form: u32, prefix: &str) -> io::Result<PathBuf> {
    let mut units = vec![0; 512];
    loop {
        // SAFETY: the handle is open while it is borrowed, and the call writes no more than the stated length.
        let len = unsafe {
            GetFinalPathNameByHandleW(
                handle.as_raw_handle(),
                units.as_mut_ptr(),
                units.len() as u32,
                form,
            )
        };
        match len as usize {
            0 => return Err(io::Error::last_os_error()),
            len if len >= units.len() => units.resize(len + 1, 0),
            len => {
                let mut path = OsString::from(prefix);
                path.push(OsString::from_wide(&units[..len]));
                return Ok(path.into());
            }
        }
    }
}
