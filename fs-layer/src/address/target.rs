//! Reading what a user typed or pasted to say which content they mean.

use std::{path::PathBuf, str::FromStr};

use chordfs_blockstore::{BlockHash, PeerId, word};
use chordfs_platform::path::{os_str, plain_name};
use percent_encoding::percent_decode_str;

use super::checksum_line;
use crate::{
    Checksum, FullLink, Label, Link, Pointer, Printable, Root, format::manifest::is_valid_name,
};

/// An id, a link, a name or a checksum, and perhaps a path inside it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// The publication that the target refers to.
    pub subject: Subject,
    /// The link that the target was given as, if any.
    pub link: Option<Link>,
    /// The components of a path inside the publication.
    pub path: Vec<Vec<u8>>,
    /// The file name from the checksum line, if the target was given as such a line.
    pub listed_name: Option<Vec<u8>>,
    /// The root of the times and modes, if the link names one.
    pub times: Option<Root>,
    /// The hosts that the link says can be looked up in the Mainline DHT.
    pub rendezvous: Vec<PeerId>,
}

/// A way to say which publication is meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// An id.
    Id(BlockHash),
    /// Bare hex digits. They are an id if the ring has that id, and otherwise a SHA-256 or BLAKE3
    /// checksum.
    Hex(BlockHash),
    /// A file's checksum.
    Checksum(Checksum),
    /// A name.
    Name {
        /// The publisher, or `None` for one of the user's own names.
        publisher: Option<PeerId>,
        /// The label that the publisher chose.
        label: Label,
        /// The version, if not the newest.
        version: Option<u64>,
    },
}

/// Text could not be parsed. The message says what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) String);

impl Subject {
    /// The checksums that this subject may stand for.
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
    /// Parses `text`, ignoring the quotes, punctuation and line breaks that mail or chat programs
    /// add. A checksum may be given as a whole output line of another tool.
    pub fn parse(text: &[u8]) -> Result<Self, ParseError> {
        let text = text.trim_ascii();
        match checksum_line::parse(text) {
            Ok(None) => Self::parse_exact(&undressed(text)),
            Ok(Some(line)) => Ok(Self {
                subject: line.subject,
                link: None,
                path: Vec::new(),
                listed_name: line.file_name,
                times: None,
                rendezvous: Vec::new(),
            }),
            // An id that is split by a space can look like a checksum line with a shorter checksum,
            // so try again with the space removed.
            Err(error) => Some(undressed(text))
                .filter(|bare| bare != text)
                .map_or(Err(error), |bare| Self::parse_exact(&bare)),
        }
    }

    /// Parses `text` literally. Trailing white space is part of the last path component.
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
        if word::has_scheme(first) && word::find("invite", first).is_some() {
            return Err(ParseError(
                "this is not a chordfs link but an invite, which is for joining a ring".into(),
            ));
        }
        let link = word::has_scheme(first).then(|| first.parse::<FullLink>()).transpose();
        let link = link.map_err(|error| ParseError(error.to_string()))?;
        let rendezvous = link.as_ref().map(|full| full.rendezvous.clone()).unwrap_or_default();
        let (times, link) = (link.as_ref().and_then(|full| full.times), link.map(|full| full.link));
        let subject = match &link {
            Some(link) => linked_subject(link, version),
            None => parse_subject(first, version)?,
        };
        if version.is_some() && !matches!(subject, Subject::Name { .. }) {
            return Err(ParseError("only a name has versions".into()));
        }
        Ok(Self { subject, link, path, listed_name: None, times, rendezvous })
    }

    /// What the file or folder is called, if the path, the link, the name or the checksum line
    /// says.
    pub fn file_name(&self) -> Option<&[u8]> {
        let linked = self.link.as_ref().and_then(Link::safe_file_name);
        let label = match &self.subject {
            Subject::Name { label, .. } => Some(label.as_str().as_bytes()),
            _ => None,
        };
        self.path.last().map(Vec::as_slice).or(linked).or(label).or(self.listed_name.as_deref())
    }

    /// The default name on disk: the [`file_name`](Self::file_name), or the id or checksum if there
    /// is no file name. On Windows, underscores change a name such as `a:b` or `CON` into an ordinary one.
    pub fn default_path(&self) -> PathBuf {
        match (self.file_name(), &self.subject) {
            (Some(name), _) => os_str(&plain_name(name)).into_owned().into(),
            (None, Subject::Id(hex) | Subject::Hex(hex)) => hex.to_string().into(),
            (None, Subject::Checksum(sum)) => sum.to_string().rsplit(':').take(1).collect(),
            (None, Subject::Name { label, .. }) => label.as_str().into(),
        }
    }
}

impl FromStr for Target {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::parse(text.as_bytes())
    }
}

impl From<Link> for Target {
    fn from(link: Link) -> Self {
        let subject = linked_subject(&link, None);
        Self {
            subject,
            link: Some(link),
            path: Vec::new(),
            listed_name: None,
            times: None,
            rendezvous: Vec::new(),
        }
    }
}

impl From<FullLink> for Target {
    fn from(FullLink { link, times, rendezvous }: FullLink) -> Self {
        Self { times, rendezvous, ..link.into() }
    }
}

fn linked_subject(link: &Link, version: Option<u64>) -> Subject {
    match link.pointer.clone() {
        Pointer::Id(id) => Subject::Id(id),
        Pointer::Name(name) => {
            Subject::Name { publisher: Some(name.publisher), label: name.label, version }
        }
    }
}

/// Extracts the link, id or checksum from `text`, dropping the words, punctuation and line breaks
/// around and inside it.
fn undressed(text: &[u8]) -> Vec<u8> {
    let Ok(text) = str::from_utf8(text) else { return text.into() };
    if let Some(inside) = out_of_url(text) {
        return inside;
    }
    // A link that follows a slash is not the target, because a file inside other content may have a
    // name that looks like a link.
    let is_in_path = |before: &str| {
        before.rsplit(char::is_whitespace).next().is_some_and(|last| last.contains('/'))
    };
    if let Some(found) = word::find("link", text).filter(|found| !is_in_path(found.before)) {
        let brackets =
            [('<', '>'), ('(', ')'), ('[', ']'), ('"', '"'), ('\'', '\''), ('`', '`'), ('“', '”')];
        let closer = brackets.iter().find(|(opener, _)| found.before.ends_with(*opener));
        let rest = closer
            .and_then(|(_, closer)| found.after.rsplit_once(*closer))
            .map_or(found.after, |(rest, _)| rest);
        // A path may end in any character, so trailing punctuation is stripped only after a version
        // or after a bare link.
        let rest = match rest.chars().next() {
            Some('@') if !rest.contains('/') => {
                rest.trim_end_matches(|letter: char| !letter.is_alphanumeric() && letter != '@')
            }
            Some('/' | '@') => rest,
            _ => "",
        };
        return (found.word + rest).into();
    }
    let is_dressing = |letter: char| !letter.is_alphanumeric() && !matches!(letter, '/' | '@');
    let bare: String =
        text.trim_matches(is_dressing).chars().filter(|letter| !word::is_filler(*letter)).collect();
    let digits = bare.rsplit(':').next().unwrap_or_default();
    if digits.parse::<BlockHash>().is_ok() && !bare.contains('/') {
        bare.into()
    } else {
        text.into()
    }
}

/// If `text` is a web address, returns the target in it: the path after a gateway's `/get/`, or a
/// link in its query.
fn out_of_url(text: &str) -> Option<Vec<u8>> {
    let url = text.trim_matches(['<', '>', '"', '\'']);
    let is_web =
        |(scheme, _): &(&str, _)| matches!(&*scheme.to_ascii_lowercase(), "http" | "https");
    // Browsers display an address without its scheme, so accept a bare `host:port` too.
    // `publisher:label` looks the same if the label is a number, so exclude publisher ids.
    let is_host_and_port = |start: &str| {
        start.rsplit_once(':').is_some_and(|(host, port)| {
            port.parse::<u16>().is_ok() && !host.contains('/') && host.parse::<PeerId>().is_err()
        })
    };
    let bare = url.split_once("/get/").filter(|(start, _)| is_host_and_port(start)).map(|_| url);
    let rest = url.split_once("://").filter(is_web).map(|(_, rest)| rest).or(bare)?;
    match rest.split(['?', '#']).next()?.split_once("/get/") {
        Some((_, path)) => Some(percent_decode_str(path).collect()),
        None => word::find("link", rest).map(|found| found.word.into()),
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
                ParseError("what stands before the colon is not a publisher, whose id starts with 12D3KooW; it may be cut short or mistyped.".into())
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
        let (start, end) = HEX.split_at(32);
        for text in [format!("`{HEX}`."), format!("({start}\r\n> {end})"), format!("{start} {end}")]
        {
            assert_eq!(parse(&text), parse(HEX), "{text}");
        }
    }

    #[test]
    fn a_link_is_found_however_it_is_dressed() {
        let publisher = chordfs_blockstore::Identity::from_secret([1; 32]).peer_id();
        let link = Link {
            pointer: Pointer::Name(crate::Name { publisher, label: "app".parse().unwrap() }),
            key: None,
            file_name: Vec::new(),
            is_executable: false,
            ring: postcard::from_bytes(&[0; 32]).unwrap(),
            addrs: Vec::new(),
        }
        .to_string();
        let (start, end) = link.split_at(40);
        let dressed = [
            format!("{start}\n{end}"),
            format!("> {start}\r\n> {end}"),
            format!("{start}=\n{end}"),
            format!("{start}-\n{end}"),
            format!("{start}\u{200b}{end}\u{a0}"),
            format!("{link}."),
            format!("{link}。"),
            format!("<{link}>,"),
            format!("“{link}”"),
            format!("[the app]({link})"),
            format!("**{link}** thanks"),
            format!("On 12/23, about chordfs: chordfs get {link}"),
            link.replace(':', "://"),
            link.replace(':', "%3A"),
            link.replace('-', "\u{2011}"),
            link.replace('-', "-\n"),
            link.replace("chordfs:", ""),
            link.replace("chordfs:link-", ""),
            format!("http://localhost:8080/get/{link}/?download#top"),
            format!("localhost:8080/get/{link}"),
            format!("https://search.example/?q={}&lang=en", link.replace(':', "%3A")),
        ];
        for text in dressed {
            assert_eq!(parse(&text), parse(&link), "{text}");
        }
        assert_eq!(parse(&format!("http://[::1]/get/{link}/a%20b")), parse(&format!("{link}/a b")));
        for (text, plain) in [("<L/a (1).>", "L/a (1)."), ("L@2.", "L@2"), ("L@2/a.", "L@2/a.")] {
            let wrapped = text.replace('L', &format!("{start}\n{end}"));
            assert_eq!(parse(&wrapped), Target::parse_exact(plain.replace('L', &link).as_bytes()));
        }
        assert!(parse(&format!("{start}\n{}.", &end[1..])).unwrap_err().0.contains("cut short"));
    }

    #[test]
    fn checksums_are_read_as_other_tools_print_them() {
        let [bare, sha256, blake3] =
            ["", "sha256:", "blake3:"].map(|kind| parse(&format!("{kind}{HEX}")).unwrap().subject);
        let base64 = data_encoding::BASE64.encode(HEX.parse::<BlockHash>().unwrap().as_bytes());
        for (text, subject, name) in [
            (format!("{HEX}  dist/file@2.iso\n"), &bare, "file@2.iso"),
            (format!("{HEX} *a b.iso"), &bare, "a b.iso"),
            (format!("{HEX}\ta"), &bare, "a"),
            (format!("{HEX}  -"), &bare, ""),
            (format!("{HEX}  .."), &bare, ""),
            (format!("\\{HEX}  a\\\\b"), &bare, "a\\b"),
            (format!("SHA256 (app (1).iso) = {HEX}"), &sha256, "app (1).iso"),
            (format!("SHA2-256(/tmp/a)= {HEX}"), &sha256, "a"),
            (format!("SHA256 (a) = {base64}"), &sha256, "a"),
            (format!("BLAKE3 (a) = {HEX}"), &blake3, "a"),
            (format!("sha256:{HEX}  a"), &sha256, "a"),
            (format!("\u{feff}> SHA256 (a) = {HEX}."), &sha256, "a"),
            (format!("`{HEX} *C:\\x\\a.iso`"), &bare, "a.iso"),
            (format!("sha256={HEX}"), &sha256, ""),
            (format!("sha256-{base64}"), &sha256, ""),
        ] {
            let target = parse(&text).unwrap();
            assert_eq!(
                (&target.subject, target.listed_name.unwrap_or_default()),
                (subject, name.into()),
                "{text}"
            );
        }
        assert!(parse(&format!("{HEX}  a\n{HEX}  b")).unwrap_err().0.contains("several lines"));
        for text in [
            format!("MD5 (a) = {}", &HEX[..32]),
            format!("{HEX}{HEX}  a.iso"),
            format!("SHA3-256 (a) = {HEX}"),
        ] {
            assert!(parse(&text).unwrap_err().0.contains("only those find a file"), "{text}");
        }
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
