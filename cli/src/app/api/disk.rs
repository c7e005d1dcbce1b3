//! Browsing this machine's folders, because a browser tells a page no path.

use std::{
    fs,
    path::{Path, PathBuf},
};

use axum::extract::Query;
use chordfs_blockstore::offload;
use chordfs_platform::path::Resolve;
use directories::UserDirs;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, answer};
use crate::{
    Result,
    error::IoContext,
    http::content::natural::{Pager, Rank},
    text::invalid,
};

const PAGE_LEN: usize = 200;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Asked {
    path: Option<PathBuf>,
    after: Option<String>,
    folders_only: bool,
}

pub async fn list(Query(asked): Query<Asked>) -> Answer {
    answer(offload(move || read(asked)).await?)
}

fn read(asked: Asked) -> Result<Value> {
    let places = places();
    let path = match asked.path {
        Some(path) => absolute(&path)?,
        None => places.first().map_or("/".into(), |(_, path)| path.clone()),
    };
    let path = path.resolved().cannot("open", &path)?;
    let mut pager =
        Pager::new(asked.after.map(|cursor| Rank::from_cursor(cursor.as_bytes())), "", PAGE_LEN);
    for entry in fs::read_dir(&path).cannot("open", &path)?.flatten() {
        let is_folder = entry
            .file_type()
            .is_ok_and(|kind| kind.is_dir() || (kind.is_symlink() && entry.path().is_dir()));
        // A name that is not text has no place in JSON. Its folder can still be shared whole.
        if let Ok(name) = entry.file_name().into_string()
            && !name.starts_with('.')
            && (is_folder || !asked.folders_only)
        {
            pager.offer(Rank { is_folder, name: name.clone().into() }, name);
        }
    }
    let page = pager.finish();
    let entries = page.entries.iter().map(|(rank, name)| {
        json!({ "name": name, "path": path.join(name).to_string_lossy(), "is_folder": rank.is_folder })
    });
    Ok(json!({
        "path": path.to_string_lossy(),
        "parent": path.parent().map(Path::to_string_lossy),
        "entries": Vec::from_iter(entries),
        "next": page.next().map(|cursor| String::from_utf8_lossy(&cursor).into_owned()),
        "places": Vec::from_iter(places.iter().map(|(name, path)| json!({ "name": name, "path": path.to_string_lossy() }))),
        "downloads": downloads().to_string_lossy(),
    }))
}

/// The usual folders that this user has, the home folder first.
fn places() -> Vec<(String, PathBuf)> {
    let Some(user) = UserDirs::new() else { return Vec::new() };
    let usual = [
        ("Home", Some(user.home_dir())),
        ("Desktop", user.desktop_dir()),
        ("Documents", user.document_dir()),
        ("Downloads", user.download_dir()),
        ("Pictures", user.picture_dir()),
    ];
    usual
        .into_iter()
        .filter_map(|(name, path)| Some((name.into(), path.filter(|path| path.is_dir())?.into())))
        .chain(chordfs_platform::fs::drives())
        .collect()
}

/// Where a download goes unless the user says otherwise. Blocks on disk I/O.
pub fn downloads() -> PathBuf {
    UserDirs::new().map_or("/".into(), |user| {
        user.download_dir().map_or_else(|| user.home_dir().join("Downloads"), Into::into)
    })
}

/// `path` with `~` expanded. A relative path is refused, because a user cannot know the node's working folder.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => Ok(home.join(rest)),
        _ if path.is_absolute() => Ok(path.into()),
        _ if cfg!(windows) => {
            Err(invalid("give the whole path, which starts with a drive such as `C:\\`"))
        }
        _ => Err(invalid("give the whole path, which starts with `/` or `~`")),
    }
}
