//! `get`: where a download goes, and what it may replace there.

use std::{
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, bail};
use chordfs_blockstore::offload;
use chordfs_fs_layer::{
    Error as FileError, Files, Node, Printable, SaveOptions, Subject, Target, check_destination,
};
use serde_json::json;

use super::Context;
use crate::{
    args::GetArgs,
    failure::Exit,
    interrupt::OnInterrupt,
    resolve::{self, Top},
};

/// How many of a folder's names are looked up to tell whether it is another version of a download.
const NAMES_COMPARED: usize = 256;

/// The extended attribute of a folder that `get` made.
const FETCHED_MARK: &str = "user.chordfs.fetched";

struct Destination {
    path: PathBuf,
    /// Whether the user typed it as it is. Otherwise its name is the publisher's choice, or it
    /// ends in a slash and may have been meant as the folder to fetch into.
    is_exact: bool,
}

pub async fn get(cx: &Context, args: GetArgs) -> Result<()> {
    let target = &args.what.target;
    if args.output.as_deref() == Some(Path::new("-")) {
        return Err(Exit::Usage.because("`chordfs cat` writes to stdout; a file named - is ./-"));
    }
    let (access, resolver) = cx.reach(target).await?;
    // `None` for a checksum, whose file is found as it is fetched.
    let node = match resolver.top(target).await? {
        Top::Checksummed if target.path.is_empty() => None,
        Top::Checksummed => Some(resolver.open(target).await?),
        Top::Published(top) => Some(resolver.inside(top, &target.path).await?),
    };
    let destination = Destination::choose(&args, matches!(node, Some(Node::Folder(_))))?;
    destination.check(cx, args.force).await?;
    if let Some(node) = &node {
        destination.check_is_meant(&access.files, node).await?;
    }

    let (mut options, path, out) = (SaveOptions::default(), &destination.path, cx.out);
    options.may_replace = args.force;
    let _hint =
        OnInterrupt::new(move || out.hint("\nInterrupted. The same command resumes the download."));
    let saving = async {
        match &node {
            Some(node) => access.files.save(node, path, &options).await,
            None => {
                (access.files.save_by_checksum(&target.subject.checksums(), path, &options).await)
                    .map_err(|error| resolve::naming_both(target, error))
            }
        }
    };
    let saved = cx.out.track("fetching", &options.progress, saving).await?;
    if let Some(Node::Folder(_)) = node {
        // Where the disk takes no such mark, the names are compared instead.
        let _ = rustix::fs::lsetxattr(path, FETCHED_MARK, b"1", rustix::fs::XattrFlags::empty());
    }
    let fields = json!({ "path": path.to_string_lossy(), "bytes": saved.bytes, "fetched_bytes": saved.fetched_bytes });
    cx.out.result(&fields, Printable::path(path).to_string())
}

/// What `target` is called on disk if the user does not say.
pub fn default_name(target: &Target) -> PathBuf {
    let subject = match &target.subject {
        Subject::Id(hex) | Subject::Hex(hex) => hex.to_string(),
        Subject::Checksum(sum) => sum.to_string().rsplit(':').take(1).collect(),
        Subject::Name { label, .. } => label.as_str().into(),
    };
    resolve::file_name(target).map_or(subject.as_ref(), OsStr::from_bytes).into()
}

impl Destination {
    fn choose(args: &GetArgs, is_folder: bool) -> Result<Self> {
        let name = default_name(&args.what.target);
        let inside = |folder: &Path| Self { path: folder.join(&name), is_exact: false };
        if let Some(folder) = &args.into {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create the folder {}", folder.display()))?;
            return Ok(inside(folder));
        }
        let Some(path) = &args.output else {
            // So that the printed path cannot pass for a flag.
            let is_like_a_flag = name.as_os_str().as_bytes().starts_with(b"-");
            return Ok(inside(Path::new(if is_like_a_flag { "." } else { "" })));
        };
        let last =
            path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').find(|name| !name.is_empty());
        let has_no_name = matches!(last, None | Some(b"." | b".."));
        let has_slash = path.as_os_str().as_bytes().ends_with(b"/");
        if path.is_dir() && (!is_folder || has_no_name) {
            Ok(inside(path))
        } else if (has_slash && !is_folder) || has_no_name {
            Err(Exit::Usage.because(format!(
                "{} is not a folder; --into creates one, and -o names the file to create",
                path.display()
            )))
        } else {
            Ok(Self { path: path.clone(), is_exact: !has_slash })
        }
    }

    async fn check(&self, cx: &Context, may_replace: bool) -> Result<()> {
        let (path, shown) = (self.path.clone(), self.path.display());
        if may_replace && let Some(whole) = self.whole_path() {
            let holds = |inner: Option<PathBuf>| {
                inner
                    .and_then(|inner| inner.canonicalize().ok())
                    .is_some_and(|inner| inner.starts_with(&whole))
            };
            if holds(Some(cx.home.path().into())) {
                bail!("{shown} holds the chordfs home, and is not replaced");
            } else if cx.home.owns(&whole) {
                bail!("{shown} is part of the chordfs home, and is not replaced");
            } else if holds(std::env::home_dir()) {
                bail!(
                    "{shown} holds your home folder, and is not replaced; --into fetches into it"
                );
            }
        }
        offload(move || check_destination(&path, may_replace)).await.map_err(|error| match error {
            FileError::Exists(_) if self.path.is_dir() => Exit::Failed.because(format!(
                "{error}; --into fetches into a folder, and --force deletes all that one holds to put another in its place"
            )),
            FileError::Exists(_) => Exit::Failed.because(format!("{error}; --force replaces it")),
            other => other.into(),
        })
    }

    /// Refuses to let a folder replace what the user has not named exactly, unless that is an
    /// earlier download or looks like another version of this one.
    async fn check_is_meant(&self, files: &Files, node: &Node) -> Result<()> {
        let exact: PathBuf = self.path.components().collect();
        let (Node::Folder(folder), false, true) = (node, self.is_exact, exact.exists()) else {
            return Ok(());
        };
        let shown = exact.display();
        if !exact.is_dir() {
            bail!(
                "{shown} is not a folder, and this download is; `-o {shown} --force` replaces it"
            );
        }
        if rustix::fs::lgetxattr(&exact, FETCHED_MARK, &mut [0u8; 1][..]).is_ok() {
            return Ok(());
        }
        let entries = fs::read_dir(&exact).with_context(|| format!("cannot read {shown}"))?;
        let names: Vec<_> =
            entries.flatten().take(NAMES_COMPARED).map(|entry| entry.file_name()).collect();
        let mut shared = 0;
        for name in &names {
            shared += usize::from(files.child(folder, name.as_bytes()).await?.is_some());
        }
        if names.is_empty() || shared * 2 > names.len() {
            return Ok(());
        }
        bail!(
            "{shown} has little in common with this download, and is not replaced; `--into {shown}` fetches \
             into it, and `-o {shown} --force` deletes all that it holds"
        )
    }

    /// Of what is there, with no symlink in it but perhaps the last name.
    fn whole_path(&self) -> Option<PathBuf> {
        let path = std::path::absolute(&self.path).ok()?;
        let whole = path.parent()?.canonicalize().ok()?.join(path.file_name()?);
        whole.symlink_metadata().is_ok().then_some(whole)
    }
}
