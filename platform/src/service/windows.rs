//! The registry's list of what runs at login. Unlike a service or a scheduled task, it needs no administrator.

#![allow(unsafe_code, reason = "three calls are not worth a crate")]

use std::{io, ptr::null_mut};

use windows_sys::Win32::System::Registry::{
    HKEY_CURRENT_USER, REG_SZ, RRF_RT_REG_SZ, RegDeleteKeyValueW, RegGetValueW, RegSetKeyValueW,
};

use super::Service;
use crate::win32::{coded, wide};

const KEY: &str = r"Software\Microsoft\Windows\CurrentVersion\Run";
/// Windows skips a longer entry without a word.
const MAX_COMMAND_UNITS: usize = 260;

impl Service {
    /// Has the program run at every login. Returns where that is recorded.
    pub fn install(&self) -> io::Result<String> {
        // No path holds a quote, but a final backslash would escape the closing one.
        let quoted =
            |word: &str| format!("\"{word}{}\"", if word.ends_with('\\') { r"\" } else { "" });
        // `start` leaves the program running without a window, which `run` would keep open.
        let command = wide(Vec::from_iter(self.words("start")?.into_iter().map(quoted)).join(" "))?;
        if command.len() > MAX_COMMAND_UNITS {
            return Err(io::Error::other(
                "the paths of the program and the home are too long for Windows to run at login",
            ));
        }
        let (key, name, len) = (wide(KEY)?, wide(&self.name)?, size_of_val(&command[..]) as u32);
        // SAFETY: the three texts end in a NUL, and `len` is the size of the last.
        coded(unsafe {
            RegSetKeyValueW(
                HKEY_CURRENT_USER,
                key.as_ptr(),
                name.as_ptr(),
                REG_SZ,
                command.as_ptr().cast(),
                len,
            )
        })?;
        Ok(format!(r"HKEY_CURRENT_USER\{KEY}\{}", self.name))
    }

    /// Undoes [`install`](Self::install). A program that is running goes on.
    pub fn remove(&self) -> io::Result<()> {
        let (key, name) = (wide(KEY)?, wide(&self.name)?);
        // SAFETY: both texts end in a NUL.
        match coded(unsafe { RegDeleteKeyValueW(HKEY_CURRENT_USER, key.as_ptr(), name.as_ptr()) }) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    /// Whether the program runs at every login.
    pub fn is_installed(&self) -> bool {
        let (Ok(key), Ok(name)) = (wide(KEY), wide(&self.name)) else { return false };
        // SAFETY: both texts end in a NUL, and the call writes nothing when it is given no buffer.
        unsafe {
            RegGetValueW(
                HKEY_CURRENT_USER,
                key.as_ptr(),
                name.as_ptr(),
                RRF_RT_REG_SZ,
                null_mut(),
                null_mut(),
                null_mut(),
            ) == 0
        }
    }

    /// Always fails, because nothing on Windows watches over the program.
    pub(super) fn start_managed(&self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
