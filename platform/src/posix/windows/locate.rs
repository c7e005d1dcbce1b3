//! From a folder and a relative path to a whole path. This is where a stranger's names are checked.

use std::{
    ffi::OsString,
    io,
    os::windows::{
        ffi::OsStringExt,
        io::{AsRawHandle, BorrowedHandle},
    },
    path::{Path, PathBuf},
    ptr::null_mut,
};

use windows_sys::{
    Wdk::Foundation::NtQueryObject,
    Win32::{
        Foundation::UNICODE_STRING,
        Storage::FileSystem::{GetFinalPathNameByHandleW, VOLUME_NAME_DOS},
    },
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
    // The drivers of some RAM disks and encrypted volumes do not know their own drive letter, and Wine 8 gives no long path.
    final_path(handle).or_else(|error| kernel_path(handle).ok_or(error))
}

#[allow(unsafe_code, reason = "the standard library has this call only for paths")]
fn final_path(handle: BorrowedHandle<'_>) -> io::Result<PathBuf> {
    let mut units = vec![0; 512];
    loop {
        // SAFETY: the handle is open while it is borrowed, and the call writes no more than the stated length.
        let len = unsafe {
            GetFinalPathNameByHandleW(
                handle.as_raw_handle(),
                units.as_mut_ptr(),
                units.len() as u32,
                VOLUME_NAME_DOS,
            )
        };
        match len as usize {
            0 => return Err(io::Error::last_os_error()),
            len if len >= units.len() => units.resize(len + 1, 0),
            len => return Ok(OsString::from_wide(&units[..len]).into()),
        }
    }
}

/// The name by which the kernel knows the file, such as `\Device\RamDisk\a`, in a form that can be opened.
#[allow(unsafe_code, reason = "no safe crate wraps NtQueryObject")]
fn kernel_path(handle: BorrowedHandle<'_>) -> Option<PathBuf> {
    const NAME_INFORMATION: i32 = 1;
    // This holds a `UNICODE_STRING`, and after it the longest possible name.
    let mut buffer = vec![0u64; (64 << 10) / 8 + 4];
    let (start, size) = (buffer.as_mut_ptr(), size_of_val(&buffer[..]) as u32);
    // SAFETY: the handle is open, and the buffer has the stated size and the struct's alignment. After a success, the
    // struct points to `Length` bytes within the buffer, or is null.
    let name = unsafe {
        let status =
            NtQueryObject(handle.as_raw_handle(), NAME_INFORMATION, start.cast(), size, null_mut());
        let name = Some(*start.cast::<UNICODE_STRING>())
            .filter(|name| status == 0 && !name.Buffer.is_null())?;
        OsString::from_wide(std::slice::from_raw_parts(name.Buffer, usize::from(name.Length) / 2))
    };
    let whole = match name.as_encoded_bytes() {
        [b'\\', b'?', b'?', rest @ ..] => [br"\\?", rest].concat(),
        device => [br"\\?\GLOBALROOT", device].concat(),
    };
    Some(os_str(&whole).into_owned().into())
}
