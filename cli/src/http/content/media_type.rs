//! The headers that say what a file is and what it is called.

use axum::http::{HeaderValue, header::InvalidHeaderValue};
use chordfs_fs_layer::{File, Tree, TreeNode};
use futures::TryStreamExt;
use hashlink::LruCache;
use infer::MatcherType;
use parking_lot::Mutex;

use super::url_encoded;
use crate::{BlockHash, Result};

/// How many bytes at the start of a page browsers scan for its declared encoding.
const PRESCAN_LEN: u64 = 1024;
const MAX_REMEMBERED: usize = 4096;
const UNKNOWN: &str = "application/octet-stream";
/// Outdated media types that `mime_guess` and `infer` return, each paired with the type that IANA
/// has registered in its place.
const REGISTERED: [(&str, &str); 12] = [
    ("application/font-sfnt", "font/sfnt"),
    ("application/font-woff", "font/woff"),
    ("application/javascript", "text/javascript"),
    ("audio/m4a", "audio/mp4"),
    ("audio/m4b", "audio/mp4"),
    ("audio/m4p", "audio/mp4"),
    ("audio/opus", "audio/ogg"),
    ("audio/x-flac", "audio/flac"),
    ("audio/x-m4a", "audio/mp4"),
    ("audio/x-mpegurl", "application/vnd.apple.mpegurl"),
    ("audio/x-wav", "audio/wav"),
    ("video/x-m4v", "video/mp4"),
];

/// Determines the media types of files. It caches the types that it had to guess from the contents,
/// because a media player sends a new request at every seek.
pub struct MediaTypes(Mutex<LruCache<BlockHash, &'static str>>);

impl Default for MediaTypes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_REMEMBERED)))
    }
}

impl MediaTypes {
    /// The `Content-Type` of `file`. Text is labelled as UTF-8 unless it declares its own encoding,
    /// because a charset in the header would override that declaration. A byte order mark takes
    /// precedence over the header anyway.
    pub async fn of(&self, tree: &Tree, file: &File, name: &[u8]) -> Result<String> {
        let kind = match by_extension(name) {
            Some(kind) => kind,
            None => self.guess(tree, file).await,
        };
        let kind = REGISTERED.iter().find(|(old, _)| *old == kind).map_or(kind, |(_, new)| new);
        let mut is_utf8 = kind.starts_with("text/");
        if matches!(kind, "text/html" | "text/xml" | "text/css") {
            is_utf8 = !declares_encoding(&start_of(tree, file).await?);
        }
        Ok(format!("{kind}{}", if is_utf8 { "; charset=utf-8" } else { "" }))
    }

    /// Guesses the type from the start of the file. A failure to read the start is not an error,
    /// because other ranges of the file may still be readable.
    async fn guess(&self, tree: &Tree, file: &File) -> &'static str {
        let key = TreeNode::File(*file).fingerprint();
        if let Some(kind) = self.0.lock().get(&key) {
            return kind;
        }
        let Ok(start) = start_of(tree, file).await else { return UNKNOWN };
        let kind = sniff(&start);
        self.0.lock().insert(key, kind);
        kind
    }
}

/// What a browser can show of a file without running any of it.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Preview {
    Picture,
    Sound,
    Video,
    Text,
}

impl Preview {
    pub fn of_type(kind: &str) -> Option<Self> {
        const PICTURES: [&str; 9] =
            ["apng", "avif", "bmp", "gif", "jpeg", "png", "svg+xml", "webp", "x-icon"];
        const TEXTS: [&str; 6] = ["json", "toml", "x-sh", "x-yaml", "xml", "yaml"];
        match kind.split_once('/')? {
            ("image", rest) if PICTURES.contains(&rest) => Some(Self::Picture),
            ("audio", _) => Some(Self::Sound),
            // `.ts` is more often TypeScript, and browsers play no bare transport stream.
            ("video", "vnd.dlna.mpeg-tts") | ("text", _) => Some(Self::Text),
            ("video", _) => Some(Self::Video),
            ("application", rest) if TEXTS.contains(&rest) => Some(Self::Text),
            _ => None,
        }
    }

    /// Judges by the extension alone.
    pub fn of_name(name: &[u8]) -> Option<Self> {
        Self::of_type(by_extension(name)?)
    }
}

/// Whether browsers run no script in a document of this type.
pub fn is_inert(kind: &str) -> bool {
    let is_media = ["image/", "audio/", "video/"].iter().any(|start| kind.starts_with(start));
    (is_media && !kind.contains("xml")) || kind == "application/pdf"
}

fn by_extension(name: &[u8]) -> Option<&'static str> {
    mime_guess::from_path(chordfs_platform::path::os_str(name)).first_raw()
}

async fn start_of(tree: &Tree, file: &File) -> Result<Vec<u8>> {
    Ok(tree.read(file, 0..PRESCAN_LEN, 1).try_collect::<Vec<_>>().await?.concat())
}

/// Guesses a type from the first bytes of a file. It never returns HTML, SVG or XML, because a
/// browser would run scripts in those types. Such files are shown as plain text.
fn sniff(start: &[u8]) -> &'static str {
    // `start` may end in the middle of a character, which does not make the text invalid.
    let is_utf8 = str::from_utf8(start).err().is_none_or(|error| error.error_len().is_none());
    let is_text =
        is_utf8 && !start.iter().any(|byte| *byte < b' ' && !b"\t\n\x0c\r\x1b".contains(byte));
    let is_media = |found: &infer::Type| {
        matches!(
            found.matcher_type(),
            MatcherType::Audio | MatcherType::Font | MatcherType::Image | MatcherType::Video
        )
    };
    match infer::get(start).filter(is_media) {
        _ if start.starts_with(b"%PDF-") => "application/pdf",
        // Text takes precedence over a detected signature, because some signatures are plain
        // letters, such as the `BM` of a bitmap.
        _ if is_text && !start.is_empty() => "text/plain",
        Some(found) if !found.mime_type().contains("xml") => found.mime_type(),
        _ => UNKNOWN,
    }
}

/// The `Content-Disposition` header, with the name in two forms. Browsers read `filename*`, while
/// curl reads only `filename` and uses its bytes without decoding them.
pub fn disposition(name: &[u8], is_download: bool) -> Result<HeaderValue, InvalidHeaderValue> {
    let is_unsafe = |letter: char| letter.is_control() || matches!(letter, '"' | '\\');
    let plain = String::from_utf8_lossy(name).replace(is_unsafe, "_");
    let how = if is_download { "attachment" } else { "inline" };
    let value = format!("{how}; filename=\"{plain}\"; filename*=UTF-8''{}", url_encoded(name));
    HeaderValue::from_bytes(value.as_bytes())
}

fn declares_encoding(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start).to_ascii_lowercase();
    let outside_comments = text.split("<!--").enumerate().map(|(nth, part)| match nth {
        0 => part,
        _ => part.split_once("-->").map_or("", |(_, rest)| rest),
    });
    let text: String = outside_comments.flat_map(str::split_whitespace).collect();
    let has_tag = |tag, attribute| {
        text.split(tag)
            .skip(1)
            .any(|rest| rest.split('>').next().is_some_and(|inside| inside.contains(attribute)))
    };
    matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
        || text.starts_with("@charset")
        || has_tag("<meta", "charset=")
        || has_tag("<?xml", "encoding=")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_declaration_counts() {
        for text in ["<META Charset = latin1>", "@charset \"gbk\";", "<?xml encoding='gbk'?>"] {
            assert!(declares_encoding(text.as_bytes()), "{text}");
        }
        for text in
            ["<meta content='on charset bugs'>", "<!-- <meta charset=gbk> -->", "<p>charset=x"]
        {
            assert!(!declares_encoding(text.as_bytes()), "{text}");
        }
    }
}
