//! Fetching a file or a folder onto the disk.

use std::path::{Path, PathBuf};

use chordfs_blockstore::{Ending, Sender, offload};
use chordfs_fs_layer::{
    Change, Changes, Link, Name, Printable, Progress, Reuse, SaveOptions, Saved, Share, Sharing,
    Subject, Subset, Target, TreeNode,
};
use chordfs_platform::path::is_plain_name;

use super::{
    Client, Reader,
    destination::{Destination, Requested},
};
use crate::{
    Opened,
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, Settings},
    session::resolve::{Top, full_name, naming_both},
    text::{invalid, report},
};

/// Where to put a download. By default it gets its own name in the working folder.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GetOptions {
    destination: Requested,
    /// Whether to replace an existing file or folder at the destination, once the download is
    /// complete.
    pub may_replace: bool,
    /// Counts the bytes of files as they are written.
    pub progress: Progress,
    /// Local files and folders to copy chunks from instead of fetching them. The file or folder
    /// being replaced is always used in this way too.
    pub reuse: Vec<PathBuf>,
    /// Writes nothing, and only finds out the [`changes`](Fetched::changes).
    pub is_dry_run: bool,
    /// Skips the names and symlinks that the destination's file system cannot hold, instead of
    /// failing.
    pub skips_unfit: bool,
    /// Overrides the home's settings `share` and `limit-up`. With `share` on, which is the default, a
    /// download that finds other readers opens a port and exchanges chunks with them.
    pub settings: Settings,
    /// Which entries of a folder to fetch.
    pub subset: Subset,
}

/// A finished download that goes on serving other readers until this is dropped.
#[derive(Debug)]
pub struct Seed {
    _share: Share,
    _reader: Reader,
}

/// What a download has saved.
struct Download {
    fetched: Fetched,
    content: Option<Opened>,
    reader: Reader,
    sharing: Option<Sharing>,
}

/// A finished download.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fetched {
    /// Where the download was saved.
    pub path: PathBuf,
    /// The total size of its files.
    pub bytes: u64,
    /// The bytes that had to be fetched from the ring. This excludes holes, repeated chunks, reused
    /// chunks and whatever an earlier attempt left on disk.
    pub fetched_bytes: u64,
    /// The bytes that were copied from the replaced files or from the paths in `reuse`.
    pub reused_bytes: u64,
    /// The local files that were removed or overwritten. After a dry run, the files that would be
    /// removed, overwritten or added.
    pub changes: Changes,
    /// How many entries were left out, as [`GetOptions::skips_unfit`] allows.
    pub skipped: u64,
}

impl GetOptions {
    /// Saves the download at `path`. As with `cp`, if `path` is an existing folder, a single file
    /// goes inside it.
    pub fn to(path: impl Into<PathBuf>) -> Self {
        Self { destination: Requested::To(path.into()), ..Self::default() }
    }

    /// Saves the download under its own name inside `folder`, which is created if necessary.
    pub fn inside(folder: impl Into<PathBuf>) -> Self {
        Self { destination: Requested::Inside(folder.into()), ..Self::default() }
    }
}

impl Client {
    /// Fetches and verifies `target`. The download gets its final name only when all of it has
    /// arrived. After a failure or a cancellation, repeating the call resumes the download.
    ///
    /// # Errors
    /// [`Error::Destination`](crate::Error::Destination) if something is in the way, and a kind of
    /// `NotFound` if the ring has no such content.
    pub async fn get(&self, target: &Target, options: GetOptions) -> Result<Fetched> {
        Ok(self.download(target, options).await?.fetched)
    }

    /// Like [`get`](Self::get), and then goes on serving other readers from the saved files, whatever the
    /// home's setting `share` says. There is no [`Seed`] for content that is too small to be shared, or
    /// that came from the home's own store.
    ///
    /// # Errors
    /// Those of `get`, and [`Error::InvalidArgument`] for a dry run.
    pub async fn get_and_seed(
        &self,
        target: &Target,
        mut options: GetOptions,
    ) -> Result<(Fetched, Option<Seed>)> {
        if options.is_dry_run {
            return Err(invalid("a dry run saves nothing that it could serve"));
        }
        options.settings.set("share", "on")?;
        let progress = options.progress.clone();
        let Download { fetched, content, reader, sharing } = self.download(target, options).await?;
        let Some((Opened { tree, node, .. }, sharing)) =
            content.zip(sharing).filter(|_| fetched.bytes >= Sharing::MIN_BYTES)
        else {
            return Ok((fetched, None));
        };
        let share = tree.seed(&node, &fetched.path, &sharing, &progress).await?;
        Ok((fetched, Some(Seed { _share: share, _reader: reader })))
    }

    #[tracing::instrument(level = "debug", skip_all)]
    async fn download(&self, target: &Target, mut options: GetOptions) -> Result<Download> {
        let reader = self.reader(target).await?;
        let transport = reader.session.ring().transport().clone();
        let sender = target.link.as_ref().and_then(Link::sender);
        let is_whole =
            target.path.is_empty() && options.subset.is_everything() && !options.is_dry_run;
        if sender.is_some() {
            options.settings.set("share", "off")?;
        }
        let sender_ends = async { Some(Sender::ending_of(&*transport, sender.as_ref()?).await) };
        let done = tokio::select! {
            biased;
            done = Box::pin(self.save(reader, target, options)) => done,
            Some(ending) = sender_ends => Err(match ending {
                Ending::Changed => Error::ChangedWhileSent(None),
                Ending::Received | Ending::Stopped => Error::SendingStopped,
            }),
        };
        let done = done.map_err(|error| match error {
            Error::SendingStopped => error,
            _ if sender.is_some() && error.kind() == ErrorKind::Unreachable => {
                Error::SenderGone { is_only_local: false }
            }
            _ => error,
        })?;
        if let Some(sender) = sender.filter(|_| is_whole && done.fetched.skipped == 0) {
            Sender::confirm_to(&*transport, &sender).await;
        }
        Ok(done)
    }

    async fn save(&self, reader: Reader, target: &Target, options: GetOptions) -> Result<Download> {
        let files = reader.files();
        // `None` for a checksum, because the matching file is identified while it is being fetched.
        let mut opened = match reader.top(target).await? {
            Top::Checksummed if target.path.is_empty() && !options.is_dry_run => None,
            Top::Checksummed => Some(reader.open_tree(target).await?),
            Top::Published(top) => Some(top.inside(&target.path).await?),
        };

        let GetOptions {
            destination: requested,
            may_replace,
            progress,
            reuse,
            is_dry_run,
            skips_unfit,
            settings,
            subset,
        } = options;
        let name = target.default_path();
        if let Some(own) = target
            .file_name()
            .filter(|own| !is_plain_name(own) && !matches!(requested, Requested::To(_)))
        {
            tracing::warn!(
                "this system does not allow the name {}, so it becomes {}",
                Printable(own),
                Printable::path(&name)
            );
        }
        let is_folder = matches!(opened, Some(Opened { node: TreeNode::Folder(_), .. }));
        let choose = move |home: &Home| {
            let destination = Destination::choose(&requested, &name, is_folder)?;
            destination.check(home, may_replace)?;
            if let (Requested::Inside(folder), false) = (&requested, is_dry_run) {
                std::fs::create_dir_all(folder).cannot("create the folder", folder)?;
            }
            // A download needs no settings, so it goes on without sharing if they cannot be read.
            let own = home.settings(&settings).and_then(|all| Ok((all, home.member_key_if_any()?)));
            let own =
                own.inspect_err(|error| tracing::warn!("not sharing: {}", report(error))).ok();
            Result::<_>::Ok((may_replace && destination.may_be_replaced_later(), destination, own))
        };
        let (may_replace, destination, own) = self.home.run(choose).await?;
        if let Some(Opened { tree, node: TreeNode::Folder(folder), .. }) = &opened {
            destination.check_is_meant(tree, folder).await?;
        }
        let is_encrypted = opened.as_ref().is_some_and(|opened| opened.node.is_encrypted());

        let mut options = SaveOptions::default();
        if let Some(opened) = opened.as_ref().filter(|_| !is_dry_run) {
            options.times = opened.times_if_any().await;
        }
        if !subset.is_everything() {
            let chosen = opened.insert(choose_from(opened.clone(), &subset).await?);
            if may_replace {
                check_spares_the_rest(chosen, &subset, &destination.path).await?;
            }
        }
        options.may_replace = may_replace;
        options.progress = progress;
        options.skips_unfit = skips_unfit;
        options.sharing = own.and_then(|(settings, key)| reader.session.sharing(&settings, key));
        let path = destination.path.clone();
        if let Some(Opened { tree, node, .. }) = opened.as_ref().filter(|_| is_dry_run) {
            let changes = tree.preview_save(node, &path, &options).await?;
            let fetched = Fetched {
                path,
                bytes: node.totals().bytes,
                fetched_bytes: 0,
                reused_bytes: 0,
                skipped: 0,
                changes,
            };
            return Ok(Download { fetched, content: None, reader, sharing: None });
        }
        let version = if is_encrypted { self.version_meant(target).await? } else { None };
        for source in may_replace.then(|| path.clone()).into_iter().chain(reuse) {
            let mut source = Reuse::from(source);
            if let Some((name, _)) = &version {
                source.version = self.earlier_version(&reader, target, name, &source.path).await;
            }
            options.reuse.push(source);
        }
        let saved = match &opened {
            Some(Opened { tree, node, .. }) => {
                tree.save(node, &path, &options).await.map_err(|cause| {
                    match options.losses.paths() {
                        paths if paths.is_empty() => cause.into(),
                        paths => Error::Lost { cause, paths },
                    }
                })?
            }
            None => {
                let checksums = target.subject.checksums();
                let found = files.find_and_save(&checksums, &path, &options).await;
                let (saved, tree, node) = found.map_err(|error| naming_both(target, error))?;
                opened = Some(Opened::without_times(tree, node));
                saved
            }
        };
        if is_folder {
            offload(move || destination.mark_as_fetched()).await;
        }
        if let Some((name, number)) = version {
            let path = path.clone();
            self.home.run(move |home| home.note_version_at(&path, &name, number)).await;
        }
        let Saved { bytes, fetched_bytes, reused_bytes, skipped, .. } = saved;
        let fetched =
            Fetched { path, skipped, bytes, fetched_bytes, reused_bytes, changes: options.changes };
        Ok(Download { fetched, content: opened, reader, sharing: options.sharing })
    }

    /// The name in `target` and the version number that it resolved to. `target` must have just
    /// been resolved, because this reads the newest version that the home has seen.
    async fn version_meant(&self, target: &Target) -> Result<Option<(Name, u64)>> {
        let Subject::Name { publisher, label, version } = &target.subject else { return Ok(None) };
        let name = full_name(&self.home, *publisher, label).await?;
        let asked = name.clone();
        let newest = self.home.run(move |home| home.seen_version(&asked).ok().flatten()).await;
        Ok(version.or(newest.map(|newest| newest.number())).map(|number| (name, number)))
    }

    /// Opens the version of `name` that was last saved at `path`. The home remembers only the
    /// version number, so that it does not have to store the encryption key.
    async fn earlier_version(
        &self,
        reader: &Reader,
        target: &Target,
        name: &Name,
        path: &Path,
    ) -> Option<TreeNode> {
        let (path, name) = (path.to_owned(), name.clone());
        let number = self.home.run(move |home| home.version_at(&path, &name)).await?;
        let mut earlier = target.clone();
        if let Subject::Name { version, .. } = &mut earlier.subject {
            *version = Some(number);
        }
        let opened = reader.open_tree(&earlier).await.map(|opened| opened.node);
        opened
            .inspect_err(|error| tracing::debug!(%error, "cannot open the version that is here"))
            .ok()
    }
}

/// The part of the folder `whole` that `subset` chooses. It warns of patterns that match nothing.
pub(super) async fn choose_from(whole: Option<Opened>, subset: &Subset) -> Result<Opened> {
    let Some(Opened { tree, node: TreeNode::Folder(folder), .. }) = whole else {
        return Err(invalid("that is a file, and patterns choose only from a folder"));
    };
    let chosen = tree.with_cache().choose(&folder, subset).await?;
    for pattern in &chosen.unmatched {
        tracing::warn!("the pattern `{}` matches nothing", Printable(pattern.as_bytes()));
    }
    match chosen.folder.totals.entries {
        0 => Err(Error::NothingChosen),
        _ => Ok(Opened::without_times(chosen.tree, TreeNode::Folder(chosen.folder))),
    }
}

/// Refuses to replace a folder with a part if that would remove files which the patterns do not even cover.
async fn check_spares_the_rest(chosen: &Opened, subset: &Subset, path: &Path) -> Result<()> {
    const MAX_CHECKED: u64 = 1 << 20;
    let changes = chosen.tree.changes_at(path, &chosen.node, MAX_CHECKED).await?.listed();
    let mut matcher = subset.matcher()?;
    let is_uncovered = |(inside, change): &(Vec<u8>, _)| {
        *change == Change::Removed && !inside.is_empty() && !matcher.chooses(inside)
    };
    let Some((inside, _)) = changes.into_iter().find(is_uncovered) else { return Ok(()) };
    let reason = format!(
        "holds {}, which the patterns leave out, so replacing it would remove that; widen the patterns, or fetch to another folder",
        Printable(&inside)
    );
    Err(Error::Destination { path: path.into(), reason })
}
