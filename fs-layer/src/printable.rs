//! Displaying file names, which may contain any bytes, so that they cannot control a terminal.

use std::{fmt, path::Path};

/// Displays bytes with control characters, text-direction marks and invalid UTF-8 escaped.
///
/// ```
/// use chordfs_fs_layer::Printable;
///
/// assert_eq!(Printable(b"caf\xc3\xa9\n\x1b[2J\xff").to_string(), r"café\n\u{1b}[2J\xff");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Printable<'a>(pub &'a [u8]);

impl<'a> Printable<'a> {
    /// Displays `path`.
    pub fn path(path: &'a Path) -> Self {
        Self(path.as_os_str().as_encoded_bytes())
    }
}

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for letter in chunk.valid().chars() {
                match letter.is_control()
                    || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
                {
                    true => write!(f, "{}", letter.escape_default())?,
                    false => write!(f, "{letter}")?,
                }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}
