//! What the modules for Windows share.

pub mod moving;
pub mod rights;

use std::{
    ffi::{OsStr, OsString},
    io,
    os::windows::ffi::OsStrExt,
    path::{Component, Path, PathBuf, Prefix},
};

/// `text` as a Win32 call takes it.
pub fn wide(text: impl AsRef<OsStr>) -> io::Result<Vec<u16>> {
    let mut units = Vec::from_iter(text.as_ref().encode_wide());
    if units.contains(&0) {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "it holds a NUL"));
    }
    units.push(0);
    Ok(units)
}

/// `path` in the form that begins with `\\?\`, which Windows takes letter for letter and up to 32,767 of them.
pub fn verbatim(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let mut parts = path.components();
    let Some(Component::Prefix(prefix)) = parts.next() else { return Ok(path) };
    let mut whole = OsString::from(r"\\?\");
    match prefix.kind() {
        Prefix::Disk(_) => whole.push(prefix.as_os_str()),
        Prefix::UNC(server, share) => {
            [OsStr::new(r"UNC\"), server, OsStr::new(r"\"), share]
                .iter()
                .for_each(|part| whole.push(part));
        }
        _ => return Ok(path),
    }
    Ok([Component::Normal(&whole)].into_iter().chain(parts).collect())
}

/// The result of a call that returns zero after a failure.
pub fn checked(outcome: i32) -> io::Result<()> {
    if outcome == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The result of a call that returns its error code.
pub fn coded(code: u32) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code.cast_signed())) }
}
