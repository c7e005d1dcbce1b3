//! The headers that say what a file is and what it is called.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path};

use axum::http::{HeaderValue, header::InvalidHeaderValue};
use chordfs_fs_layer::{File, Files};
use futures::TryStreamExt;

use super::listing::url_encoded;
use crate::Result;

/// How far into a page browsers look for its encoding.
const PRESCAN_LEN: u64 = 1024;

/// Text is taken for UTF-8, unless it says otherwise itself: the header would override that.
/// A byte order mark wins over the header anyway.
pub async fn content_type(files: &Files, file: &File, name: &[u8]) -> Result<String> {
    let kind = mime_guess::from_path(Path::new(OsStr::from_bytes(name))).first_or_octet_stream();
    let mut is_utf8 = kind.type_() == "text";
    if is_utf8 && matches!(kind.subtype().as_str(), "html" | "xml" | "css") {
        let start: Vec<_> = files.read(file, 0..PRESCAN_LEN, 1).try_collect().await?;
        is_utf8 = !declares_encoding(&start.concat());
    }
    Ok(format!("{kind}{}", if is_utf8 { "; charset=utf-8" } else { "" }))
}

/// Browsers read `filename*`. curl reads only `filename`, and takes its bytes as they are.
pub fn disposition(name: &[u8]) -> Result<HeaderValue, InvalidHeaderValue> {
    let is_unsafe = |letter: char| letter.is_control() || matches!(letter, '"' | '\\');
    let plain = String::from_utf8_lossy(name).replace(is_unsafe, "_");
    let value = format!("inline; filename=\"{plain}\"; filename*=UTF-8''{}", url_encoded(name));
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
