//! Leaving a folder to the home's node, which publishes it whenever it has changed.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use chordfs_fs_layer::{
    Error as FileError, HeldBack, Label, Patterns, Source, Target, TreeNode, scan,
};
use chordfs_platform::path::Resolve;
use chordfs_platform::path::slashed;

use super::{Client, PublishOptions, Published, publish::Watching};
use crate::{
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, Scanned, Watch},
    protocol::control,
    text::invalid,
};

/// How often one publish starts again because a further file has turned out to be in use.
const MAX_RESTARTS: usize = 16;

impl Client {
    /// Publishes `folder` as the next version of the name in `options`, and has the home's node publish it again
    /// whenever it has changed and come to rest. Times and modes are kept unless `options` or the name declines
    /// them. The watch lasts across restarts, and replaces an earlier watch of the same name.
    ///
    /// # Errors
    /// Those of [`publish`](Self::publish), [`Error::Destination`] if a mirror writes to the folder, and
    /// [`Error::FolderBehind`] if a new watch would take more than half of the name away.
    pub async fn watch(&self, folder: &Path, mut options: PublishOptions) -> Result<Published> {
        let label = options.name.clone().ok_or_else(|| invalid("a watched folder needs a name"))?;
        control::check_node_is_current(&self.home).await?;
        let (given, asked) = (folder.to_owned(), options.clone());
        let describe = move |home: &Home| {
            let folder = given.resolved().cannot("read", &given)?;
            if !folder.is_dir() || folder.to_str().is_none() {
                return Err(invalid("only a folder can be watched, and its path must be UTF-8"));
            }
            home.check_is_unmirrored(&folder)?;
            let mut watch = Watch {
                patterns: asked.pack.patterns.fixed_for(&folder),
                honours_gitignore: asked.pack.honours_gitignore,
                follows_links: asked.pack.follows_links,
                is_live: asked.pack.is_live,
                checksums: asked.checksums,
                keywords: asked.keywords,
                min_copies: asked.min_copies,
                first: Scanned::default(),
                label,
                folder,
            };
            // A command that is repeated from memory must not publish what was left out on purpose.
            let is_filtered =
                |watch: &Watch| watch.honours_gitignore || watch.patterns != Patterns::default();
            let earlier = home
                .watch_of(&watch.label)
                .ok()
                .flatten()
                .filter(|earlier| earlier.folder == watch.folder);
            let is_new = earlier.is_none();
            if let Some(earlier) = earlier
                && is_filtered(&earlier)
                && !is_filtered(&watch)
            {
                tracing::warn!(
                    "the watch goes on leaving out what it left out before; to publish everything, end it first"
                );
                (watch.patterns, watch.honours_gitignore) =
                    (earlier.patterns, earlier.honours_gitignore);
            }
            // The scan comes first, so that the node finds whatever changes during the publish.
            watch.first = (&scan(&watch.folder, &watch.pack_options(home), Duration::ZERO)?).into();
            Ok((watch, is_new))
        };
        let (mut watch, is_new) = self.home.run(describe).await?;
        (options.pack.patterns, options.pack.honours_gitignore) =
            (watch.patterns.clone(), watch.honours_gitignore);
        options.watching = Watching::Begins;
        options.known_version = is_new.then_some(0);
        let (published, _) = self.publish_settled(&watch, options, Vec::new()).await?;
        watch.first.version = published.version.as_ref().map(|(_, number)| *number);
        self.home.run(move |home| home.save_watch(&watch)).await?;
        control::notify_of_change(&self.home).await;
        Ok(published)
    }

    /// Ends the watch of the name `label`, and returns its folder. The name's versions stay published.
    ///
    /// # Errors
    /// [`Error::NotWatched`] if there is none.
    pub async fn unwatch(&self, label: &Label) -> Result<PathBuf> {
        let own = label.clone();
        let folder = self.home.run(move |home| home.remove_watch(&own)).await?;
        control::notify_of_change(&self.home).await;
        folder.ok_or_else(|| Error::NotWatched(label.clone()))
    }

    /// The folder that the home's node publishes under the name `label`, if there is one.
    pub async fn watched_folder(&self, label: &Label) -> Result<Option<PathBuf>> {
        let label = label.clone();
        Ok(self.home.run(move |home| home.watch_of(&label)).await?.map(|watch| watch.folder))
    }

    /// Publishes a change that the node has found. Also returns the files that were held back, which are the
    /// `unsettled` ones and those that changed while they were read.
    pub(crate) async fn publish_change(
        &self,
        watch: &Watch,
        unsettled: Vec<Vec<u8>>,
        known_version: Option<u64>,
    ) -> Result<(Published, Vec<Vec<u8>>)> {
        let options = PublishOptions {
            pack: watch.pack_options(&self.home),
            name: Some(watch.label.clone()),
            keywords: watch.keywords.clone(),
            checksums: watch.checksums,
            min_copies: watch.min_copies,
            keeps_lease: true,
            watching: Watching::GoesOn,
            known_version,
            ..PublishOptions::default()
        };
        self.publish_settled(watch, options, if watch.is_live { Vec::new() } else { unsettled })
            .await
    }

    async fn publish_settled(
        &self,
        watch: &Watch,
        mut options: PublishOptions,
        mut unsettled: Vec<Vec<u8>>,
    ) -> Result<(Published, Vec<Vec<u8>>)> {
        let most = unsettled.len() + MAX_RESTARTS;
        loop {
            options.pack.held_back = self.stand_ins(&options, &watch.label, &unsettled).await?;
            options.pack.progress.set_done(0);
            match self.publish(Source::Path(watch.folder.clone()), options.clone()).await {
                Err(Error::Files(FileError::Changed(ref path) | FileError::Growing(ref path)))
                    if unsettled.len() < most
                        && let Ok(inside) = path.strip_prefix(&watch.folder) =>
                {
                    unsettled.push(slashed(inside));
                }
                published => return Ok((published?, unsettled)),
            }
        }
    }

    /// What the newest version of `label` has at each of `paths`.
    async fn stand_ins(
        &self,
        options: &PublishOptions,
        label: &Label,
        paths: &[Vec<u8>],
    ) -> Result<HeldBack> {
        let mut found = BTreeMap::from_iter(paths.iter().map(|path| (path.clone(), None)));
        if paths.is_empty() {
            return Ok(HeldBack::default());
        }
        let target = Target::parse_exact(label.as_str().as_bytes())?;
        let reader = self.reader(&target).await?;
        let last = match reader.open_tree(&target).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            last => Some(last?),
        };
        // A plain block must not become part of an encrypted version, nor the reverse.
        let changes_key =
            |is_encrypted| if is_encrypted { options.no_encrypt } else { options.encrypt };
        if let Some(last) = last.filter(|last| !changes_key(last.node.is_encrypted())) {
            let (tree, times) = (last.tree.with_cache(), last.times_if_any().await);
            for (path, stand_in) in &mut found {
                let names: Vec<_> = path.split(|byte| *byte == b'/').map(Vec::from).collect();
                let file = match tree.descend(last.node.clone(), &names).await {
                    Ok(TreeNode::File(file)) => file,
                    Ok(_) | Err(FileError::NotFound(_)) => continue,
                    Err(error) => return Err(error.into()),
                };
                let own = async { times.clone()?.descend(&names).await.ok()?.attributes };
                *stand_in = Some((file, own.await));
            }
        }
        Ok(HeldBack(Arc::new(found)))
    }
}
