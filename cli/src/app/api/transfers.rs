//! Starting and steering jobs, and taking the files that a browser sends.

use std::{
    path::{Path as FilePath, PathBuf},
    time::{Duration, SystemTime},
};

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{Label, Printable, Subset, Target};
use serde::Deserialize;
use serde_json::json;

use super::{Answer, Api, Failure, answer, components, disk};
use crate::{
    Error, Home, ListKind, Result,
    app::{jobs::Work, uploads::Upload},
    error::IoContext,
    text::invalid,
};

const MAX_PARTS: usize = 1000;
/// How many numbered names such as `photos (2)` are tried for a download.
const MAX_NAMESAKES: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Announcement {
    bytes: u64,
}

#[derive(Deserialize)]
pub struct Piece {
    path: String,
    /// In Unix milliseconds, as browsers give it.
    modified: Option<i64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sharing {
    path: Option<PathBuf>,
    upload: Option<Upload>,
    name: Option<String>,
    encrypt: bool,
    listed: bool,
    watch: bool,
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fetching {
    target: String,
    #[serde(default)]
    path: String,
    #[serde(default)]
    parts: Vec<String>,
    folder: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mirroring {
    target: String,
    folder: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Pause,
    Resume,
    Remove,
}

pub async fn begin_upload(
    State(cx): Api,
    Json(Announcement { bytes }): Json<Announcement>,
) -> Answer {
    cx.jobs.discard_unwanted_uploads(true).await;
    answer(json!({ "upload": cx.home.run(move |home| Upload::begin(home, bytes)).await? }))
}

pub async fn upload(
    State(cx): Api,
    Path(upload): Path<Upload>,
    Query(piece): Query<Piece>,
    body: Body,
) -> Answer {
    let since_1970 =
        piece.modified.and_then(|time| time.try_into().ok()).map(Duration::from_millis);
    let modified = since_1970.and_then(|time| SystemTime::UNIX_EPOCH.checked_add(time));
    upload.receive(&cx.home, &piece.path, modified, body.into_data_stream()).await?;
    answer(json!({}))
}

pub async fn discard_upload(State(cx): Api, Path(upload): Path<Upload>) -> Answer {
    if !cx.jobs.wanted_uploads().contains(&upload) {
        cx.home.run(move |home| upload.discard(home)).await;
    }
    answer(json!({}))
}

pub async fn share(State(cx): Api, Json(given): Json<Sharing>) -> Answer {
    let Sharing { path, upload, name, encrypt, listed, watch, force } = given;
    let name = name
        .filter(|name| !name.trim().is_empty())
        .map(|name| name.parse::<Label>())
        .transpose()?;
    if name.is_none() && (listed || watch) {
        return Err(invalid("what is listed or watched needs a name").into());
    }
    // A home without a ring would found one of its own, and could then not be restored.
    cx.home.run(Home::membership).await?.ok_or_else(|| invalid("found or join a group first"))?;
    let find = move |home: &Home| match (path, upload) {
        (Some(path), None) => {
            let path = disk::absolute(&path)?;
            let kind = path.metadata().cannot("read", &path)?.file_type();
            // A pipe or a device would keep a job, and a thread, waiting for ever.
            (kind.is_dir() || kind.is_file())
                .then_some(path)
                .ok_or_else(|| invalid("that is neither a file nor a folder"))
        }
        (None, Some(upload)) if !watch => upload.source(home),
        (None, Some(_)) => Err(invalid("dropped files are a copy, so they cannot be watched")),
        _ => Err(invalid("give either `path` or `upload`")),
    };
    let source = cx.home.run(find).await?;
    if let Some(label) = name.as_ref().filter(|_| !force) {
        let kept = cx.kept.of(&cx.home).await?;
        let title = Printable(label.as_str().as_bytes()).to_string();
        if kept
            .iter()
            .any(|own| own.kind == ListKind::Published && own.name.is_some() && own.title == title)
        {
            return Err(Failure::unless_forced(format!(
                "you have shared something as `{title}` before. This becomes its next version, and everyone who has its link or its web address will see it"
            )));
        }
    }
    let title = name.as_ref().map_or_else(|| title_of(&source), |name| name.as_str().into());
    let work = Work::Share { source, upload, name, encrypt, listed, watch };
    answer(json!({ "job": cx.jobs.add(title, |_| work).await? }))
}

pub async fn fetch(State(cx): Api, Json(given): Json<Fetching>) -> Answer {
    let (mut target, mut inside): (Target, _) = (given.target.parse()?, components(&given.path));
    let mut parts = Vec::from_iter(given.parts.iter().flat_map(|part| components(part)));
    if parts.len() == 1 {
        inside.append(&mut parts);
    } else if parts.len() > MAX_PARTS {
        return Err(invalid(format!(
            "at most {MAX_PARTS} parts can be chosen; fetch their folder instead"
        ))
        .into());
    }
    let names: Result<Vec<_>, _> = parts.into_iter().map(String::from_utf8).collect();
    let names = names
        .map_err(|_| invalid("one of these names is not valid text; fetch that part by itself"))?;
    let subset = Subset::of_entries(&names)?;
    // The parser of targets refuses a component that could lead out of the destination.
    target.path.extend(Target::parse_exact(&[b"name/", &inside.join(&b'/')[..]].concat())?.path);
    let name = target.default_path().to_string_lossy().into_owned();
    let free = offload(move || free_paths(given.folder, &name)).await?;
    let title = title_of(&target.default_path());
    let work = |destination| Work::Fetch {
        target: given.target.clone(),
        inside: inside.clone(),
        subset: subset.clone(),
        destination,
    };
    let choose = |unfinished: &[Work]| {
        let is_taken = |path: &&PathBuf| {
            unfinished
                .iter()
                .any(|other| other.destination() == Some(path) && *other != work((*path).clone()))
        };
        work(free.iter().find(|path| !is_taken(path)).unwrap_or(&free[0]).clone())
    };
    answer(json!({ "job": cx.jobs.add(title, choose).await? }))
}

pub async fn mirror(State(cx): Api, Json(Mirroring { target, folder }): Json<Mirroring>) -> Answer {
    let name = target.parse::<Target>()?.default_path().to_string_lossy().into_owned();
    if !cx.home.has_running_node().await {
        return Err(Error::NotRunning.into());
    }
    let title = title_of(name.as_ref());
    let folder = match folder {
        Some(folder) => {
            Some(offload(move || free_paths(Some(folder), &name)).await?.swap_remove(0))
        }
        None => None,
    };
    answer(json!({ "job": cx.jobs.add(title, |_| Work::Mirror { target, folder }).await? }))
}

pub async fn steer(State(cx): Api, Path((id, action)): Path<(u64, Action)>) -> Answer {
    match action {
        Action::Pause => cx.jobs.pause(id).await?,
        Action::Resume => cx.jobs.resume(id).await?,
        Action::Remove => cx.jobs.remove(id).await?,
    }
    answer(json!({}))
}

fn title_of(path: &FilePath) -> String {
    Printable::path(path.file_name().map_or(path, FilePath::new)).to_string()
}

/// At least one path in `folder` at which nothing is: `name`, and then `name` with a number. The app never replaces a
/// user's file. Blocks on disk I/O.
fn free_paths(folder: Option<PathBuf>, name: &str) -> Result<Vec<PathBuf>> {
    let folder = folder.map_or_else(|| Ok(disk::downloads()), |folder| disk::absolute(&folder))?;
    std::fs::create_dir_all(&folder).cannot("create the folder", &folder)?;
    let (stem, extension) =
        name.split_at(name.rfind('.').filter(|at| *at > 0).unwrap_or(name.len()));
    let numbered = (2..MAX_NAMESAKES).map(|number| format!("{stem} ({number}){extension}"));
    let paths = [name.to_owned()].into_iter().chain(numbered).map(|name| folder.join(name));
    let free = Vec::from_iter(paths.filter(|path| path.symlink_metadata().is_err()));
    if free.is_empty() {
        Err(invalid("that folder has too many of this name; choose another"))
    } else {
        Ok(free)
    }
}
