//! Renaming while other programs come and go.

use std::{
    fs, io,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use windows_sys::Win32::{
    Foundation::{ERROR_ACCESS_DENIED, ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION},
    Storage::FileSystem::MoveFileExW,
};

use super::{checked, verbatim, wide};

/// How long a rename waits for other programs, such as a virus scanner that reads each new file.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);
const TRY_EVERY: Duration = Duration::from_millis(10);

#[allow(unsafe_code, reason = "the standard library's rename always replaces")]
pub fn move_to(from: &Path, to: &Path, may_replace: bool) -> io::Result<()> {
    let names = [wide(verbatim(from)?)?, wide(verbatim(to)?)?];
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    loop {
        let moved = match may_replace {
            true => fs::rename(from, to),
            // SAFETY: both names end in a NUL.
            false => checked(unsafe { MoveFileExW(names[0].as_ptr(), names[1].as_ptr(), 0) }),
        };
        match moved {
            Err(error) if may_be_in_use(&error) && Instant::now() < deadline => sleep(TRY_EVERY),
            moved => return moved,
        }
    }
}

/// Whether a rename may have failed because another program has a file open. For a file inside a folder that is
/// renamed, Windows only says that access is denied.
pub fn may_be_in_use(error: &io::Error) -> bool {
    let code = error.raw_os_error().map(i32::cast_unsigned);
    matches!(code, Some(ERROR_SHARING_VIOLATION | ERROR_LOCK_VIOLATION | ERROR_ACCESS_DENIED))
}
