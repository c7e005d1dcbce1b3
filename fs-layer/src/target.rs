//! Reading what a user typed or pasted to say which content they mean.

use chordfs_blockstore::{BlockHash, PeerId, word};

use crate::{Checksum, Label, Link, Pointer, Printable, manifest::is_valid_name};

/// An id, a link, a name or a checksum, and perhaps a path inside it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// What is meant.
    pub subject: Subject,
    /// The link that it came in, if it did.
    pub link: Option<Link>,
    /// The names on the way to something inside it.
    pub path: Vec<Vec<u8>>,
}

/// A way to say which publication is meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// An id.
    Id(BlockHash),
    /// An id if the ring has one like it, and otherwise either kind of checksum.
    Hex(BlockHash),
    /// A file's checksum.
    Checksum(Checksum),
    /// A name.
    Name {
        /// Whose it is, if not one's own.
        publisher: Option<PeerId>,
        /// The rest of it.
        label: Label,
        /// The version, if not the newest.
        version: Option<u64>,
    },
}

/// Text that is not what was expected, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) String);

impl Subject {
    /// The checksums that it may stand for.
    pub fn checksums(&self) -> Vec<Checksum> {
        match self {
            Self::Hex(hex) => {
                vec![Checksum::Sha256(*hex.as_bytes()), Checksum::Blake3(*hex.as_bytes())]
            }
            Self::Checksum(checksum) => vec![*checksum],
            Self::Id(_) | Self::Name { .. } => Vec::new(),
        }
    }
}

impl Target {
    /// Reads `text`. Surrounding white space and the case of hex digits do not matter.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let text = text.trim_ascii();
        // A whole line from `sha256sum` has a space and the file's path after the digits.
        let digits = text.split_at_checked(64).filter(|(digits, rest)| {
            rest.starts_with(b" ") && digits.iter().all(u8::is_ascii_hexdigit)
        });
        Self::parse_exact(digits.map_or(text, |(digits, _)| digits))
    }

    /// Like [`parse`](Self::parse), but white space at the end belongs to the last name.
    pub fn parse_exact(text: &[u8]) -> Result<Self, ParseError> {
        let mut parts = text.split(|byte| *byte == b'/');
        let first =
            parts.next().and_then(|first| str::from_utf8(first).ok()).unwrap_or_default().trim();
        let path: Vec<_> =
            parts.filter(|name| !matches!(*name, b"" | b".")).map(<[u8]>::to_vec).collect();
        if let Some(name) = path.iter().find(|name| !is_valid_name(name)) {
            return Err(ParseError(format!(
                "`{}` cannot be part of a path inside",
                Printable(name)
            )));
        }
        let (first, version) = match first.rsplit_once('@') {
            Some((first, number)) => {
                let number = number.parse().ok().filter(|number| *number > 0);
                (
                    first,
                    Some(number.ok_or(ParseError(
                        "a version is a number from 1 up, as in NAME@2".into(),
                    ))?),
                )
            }
            None => (first, None),
        };
        let link = word::has_scheme(first).then(|| first.parse::<Link>()).transpose();
        let link = link.map_err(|error| ParseError(error.to_string()))?;
        let subject = match link.as_ref().map(|link| link.pointer.clone()) {
            Some(Pointer::Id(id)) => Subject::Id(id),
            Some(Pointer::Name(name)) => {
                Subject::Name { publisher: Some(name.publisher), label: name.label, version }
            }
            None => parse_subject(first, version)?,
        };
        if version.is_some() && !matches!(subject, Subject::Name { .. }) {
            return Err(ParseError("only a name has versions".into()));
        }
        Ok(Self { subject, link, path })
    }
}

fn parse_subject(text: &str, version: Option<u64>) -> Result<Subject, ParseError> {
    let hex = |digits: &str, what| {
        let garbled = |_| {
            ParseError(format!(
                "this {what} was cut short or mistyped: it should be 64 hex digits, and has {} characters",
                digits.chars().count()
            ))
        };
        digits.trim().parse::<BlockHash>().map_err(garbled)
    };
    Ok(match text.split_once(':') {
        Some((kind, sum)) if kind.eq_ignore_ascii_case("sha256") => {
            Subject::Checksum(Checksum::Sha256(*hex(sum, "checksum")?.as_bytes()))
        }
        Some((kind, sum)) if kind.eq_ignore_ascii_case("blake3") => {
            Subject::Checksum(Checksum::Blake3(*hex(sum, "checksum")?.as_bytes()))
        }
        Some((publisher, label)) => {
            let garbled = |_| {
                ParseError("what stands before the colon is not a publisher; it may be cut short or mistyped".into())
            };
            Subject::Name {
                publisher: Some(publisher.parse().map_err(garbled)?),
                label: label.parse()?,
                version,
            }
        }
        None if looks_like_an_id(text) => Subject::Hex(hex(text, "id")?),
        None if text.is_empty() => {
            return Err(ParseError("expected an id, a link, a name or a checksum".into()));
        }
        None => Subject::Name { publisher: None, label: text.parse()?, version },
    })
}

/// Whether `text` is more likely a damaged id than a name.
pub(crate) fn looks_like_an_id(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_hexdigit).count();
    text.len() >= 16 && digits * 10 >= text.len() * 9 && (digits == text.len() || text.len() >= 48)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEX: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

    fn parse(text: &str) -> Result<Target, ParseError> {
        Target::parse(text.as_bytes())
    }

    #[test]
    fn pasting_changes_nothing() {
        let clean = parse(&format!("sha256:{HEX}/a/b c")).unwrap();
        assert_eq!(
            parse(&format!("\t SHA256:{}//a/./b c/\r\n", HEX.to_uppercase())).unwrap(),
            clean
        );
        assert_eq!(clean.path, [&b"a"[..], b"b c"]);
        assert_eq!(parse(&format!("{HEX}  dist/file@2.iso\n")), parse(HEX));
    }

    #[test]
    fn a_damaged_id_is_not_taken_for_a_name() {
        for text in [
            &HEX[..63],
            &HEX[..16],
            &format!("{HEX}0"),
            &HEX.replacen('0', "o", 1),
            &format!("blake3:{}", &HEX[1..]),
        ] {
            assert!(parse(text).unwrap_err().0.contains("cut short or mistyped"), "{text}");
        }
        for text in
            ["", "name@0", "name@x", &format!("{HEX}@1"), &format!("{HEX}/../x"), "nobody:name"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
        let label = "2026-12-21-1200-face".parse().unwrap();
        assert_eq!(
            parse("2026-12-21-1200-face@3").unwrap().subject,
            Subject::Name { publisher: None, label, version: Some(3) }
        );
    }
}
