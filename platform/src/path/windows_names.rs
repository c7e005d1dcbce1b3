//! Which names Windows takes as they are. This is compiled on every system, so that every system tests it.

const FORBIDDEN: &str = r#"<>:"/\|?*"#;

pub fn is_plain(name: &[u8]) -> bool {
    let text = String::from_utf8_lossy(name);
    to_utf16(name).is_some()
        && !text.is_empty()
        && !text.contains(is_forbidden)
        && !text.ends_with(['.', ' '])
        && !is_device(&text)
}

pub fn made_plain(name: &[u8]) -> String {
    let mut text = String::from_utf8_lossy(name).replace(is_forbidden, "_");
    if is_device(&text) {
        text.insert(0, '_');
    }
    if text.is_empty() || text.ends_with(['.', ' ']) {
        text.push('_');
    }
    text
}

fn is_forbidden(letter: char) -> bool {
    letter < ' ' || FORBIDDEN.contains(letter)
}

/// A device's name opens that device in every folder, with any extension and with spaces after it.
fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end_matches(' ').to_ascii_lowercase();
    let port = stem.strip_prefix("com").or(stem.strip_prefix("lpt"));
    ["con", "prn", "aux", "nul", "conin$", "conout$"].contains(&&*stem)
        || port.is_some_and(|port| port.chars().count() == 1 && "0123456789¹²³".contains(port))
}

/// Decodes WTF-8, which is UTF-8 with the unpaired surrogates that Windows allows in a name.
pub fn to_utf16(mut bytes: &[u8]) -> Option<Vec<u16>> {
    let mut units = Vec::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        bytes = match bytes[chunk.valid().len()..] {
            [] => break,
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, ref rest @ ..] => {
                units.push(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f));
                rest
            }
            _ => return None,
        };
    }
    Some(units)
}

/// A path that begins with `\\?\` in its usual spelling, if that means the same.
pub fn without_prefix(path: &str) -> Option<String> {
    let path = path.strip_prefix(r"\\?\")?;
    let (start, names) = match path.strip_prefix(r"UNC\") {
        Some(names) => (r"\\", names),
        None => path.split_at_checked(3).filter(|(drive, _)| drive.ends_with(r":\"))?,
    };
    let are_plain = names.split_terminator('\\').all(|name| is_plain(name.as_bytes()));
    are_plain.then(|| format!("{start}{names}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_mean_something_else_are_made_plain() {
        let odd = [
            r"..\x",
            "C:",
            "a:b",
            "CON",
            "nul.txt",
            "Com1 .a.b",
            "LPT²",
            "conin$",
            "a.",
            "a ",
            "a\tb",
            "a?",
        ];
        for name in odd.map(str::as_bytes).into_iter().chain([&b"\xff"[..], b""]) {
            assert!(!is_plain(name), "{name:?}");
            assert!(is_plain(made_plain(name).as_bytes()), "{name:?}");
        }
        for name in ["console", "com10", "com", ".git", " a", "a.con", "été"] {
            assert!(is_plain(name.as_bytes()), "{name}");
        }
    }

    #[test]
    fn an_unpaired_surrogate_keeps_its_value() {
        assert_eq!(to_utf16(b"a\xed\xa0\x81\xc3\xa9"), Some(vec![0x61, 0xd801, 0xe9]));
        assert_eq!(to_utf16(b"a\xed\xa0"), None);
    }

    #[test]
    fn the_prefix_stays_where_it_matters() {
        assert_eq!(without_prefix(r"\\?\C:\").unwrap(), r"C:\");
        assert_eq!(without_prefix(r"\\?\C:\a\b").unwrap(), r"C:\a\b");
        assert_eq!(without_prefix(r"\\?\UNC\nas\share\a").unwrap(), r"\\nas\share\a");
        for path in [r"\\?\C:\a.\b", r"\\?\C:\nul", r"\\?\Volume{1}\a", r"C:\a"] {
            assert_eq!(without_prefix(path), None);
        }
    }
}
