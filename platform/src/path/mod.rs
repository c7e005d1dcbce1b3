//! Between the paths of this system and the names in published content, which are any bytes with `/` between them.

#[doc(hidden)]
pub mod windows_names;

use std::{
    borrow::Cow,
    ffi::OsStr,
    io,
    path::{Path, PathBuf},
};

/// `bytes` as text of this system. On Windows, bytes that stand for no character become U+FFFD.
pub fn os_str(bytes: &[u8]) -> Cow<'_, OsStr> {
    #[cfg(unix)]
    return Cow::Borrowed(std::os::unix::ffi::OsStrExt::from_bytes(bytes));
    #[cfg(windows)]
    Cow::Owned(match windows_names::to_utf16(bytes) {
        Some(units) => std::os::windows::ffi::OsStringExt::from_wide(&units),
        None => String::from_utf8_lossy(bytes).into_owned().into(),
    })
}

/// The path of `inside` beneath `top`. Unlike [`Path::join`], it never reads a name as a drive. A stranger's names are
/// fit only to be shown this way; [`posix`](crate::posix) checks them before it opens anything.
pub fn beneath(top: &Path, inside: &[u8]) -> PathBuf {
    if inside.is_empty() {
        return top.into();
    }
    let mut path = top.join("").into_os_string();
    let own = |byte: &u8| if *byte == b'/' { std::path::MAIN_SEPARATOR as u8 } else { *byte };
    path.push(os_str(&Vec::from_iter(inside.iter().map(own))));
    path.into()
}

/// A relative `path` with `/` between its names.
pub fn slashed(path: &Path) -> Vec<u8> {
    let slash = |byte: &u8| if cfg!(windows) && *byte == b'\\' { b'/' } else { *byte };
    path.as_os_str().as_encoded_bytes().iter().map(slash).collect()
}

/// Whether this system takes `name` for one ordinary file, which all its programs can open. On Windows that rules out
/// names such as `..\x`, `C:`, `a:b`, `CON` and `name.`.
pub fn is_plain_name(name: &[u8]) -> bool {
    cfg!(unix) || windows_names::is_plain(name)
}

/// `name`, with underscores put in until it [is plain](is_plain_name).
pub fn plain_name(name: &[u8]) -> Cow<'_, [u8]> {
    match is_plain_name(name) {
        true => name.into(),
        false => windows_names::made_plain(name).into_bytes().into(),
    }
}

/// [`Path::canonicalize`] in the spelling that people use.
pub trait Resolve {
    /// The absolute path with no symlink in it. On Windows it lacks the prefix `\\?\` wherever that changes nothing, so
    /// that it can be shown, and compared with the result of [`std::path::absolute`].
    fn resolved(&self) -> io::Result<PathBuf>;
}

impl Resolve for Path {
    fn resolved(&self) -> io::Result<PathBuf> {
        let path = self.canonicalize()?;
        let text = path.to_str().filter(|_| cfg!(windows));
        Ok(text.and_then(windows_names::without_prefix).map(Into::into).unwrap_or(path))
    }
}

#[cfg(windows)]
pub(crate) use self::windows_names::to_utf16;
