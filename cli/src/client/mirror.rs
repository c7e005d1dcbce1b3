//! Asks the home's node to start and stop mirrors.

use std::path::{Path, PathBuf};

use chordfs_blockstore::{BlockHash, offload};
use chordfs_fs_layer::{
    KeptContent, Link, Pointer, Progress, Root, Subject, Subset, Target, TreeNode,
};
use chordfs_platform::path::Resolve;

use super::{Client, Reference, get::choose_from};
use crate::{
    Opened,
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, Mirror, MirrorAll},
    protocol::control::{self, Request, Synced},
    text::{invalid, report, some_of},
    upkeep::leases::Leases,
};

/// How to mirror. A later call for the same content replaces all of these.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MirrorOptions {
    /// The folder in which the node also keeps the content as plain files.
    pub folder: Option<PathBuf>,
    /// Which entries of a folder to mirror.
    pub subset: Subset,
    /// A shell command that the node runs after each new version. Its environment has `CHORDFS_NAME`,
    /// `CHORDFS_PUBLISHER`, `CHORDFS_LABEL`, `CHORDFS_VERSION`, `CHORDFS_ID` and `CHORDFS_DIR`.
    pub on_update: Option<String>,
    /// Counts the bytes that the node has.
    pub progress: Progress,
}

/// What a mirror holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mirrored {
    /// The id of the content.
    pub id: BlockHash,
    /// The content's version number, if the mirror follows a name.
    pub version: Option<u64>,
    /// The bytes that the node did not have yet.
    pub fetched_bytes: u64,
    /// The folder that this mirror kept up to date before this call, if the call changed or removed
    /// it.
    pub former_folder: Option<PathBuf>,
    /// Whether the mirror had patterns or a command before this call, and no longer has.
    pub has_dropped_options: bool,
}

impl Client {
    /// Makes the home's node keep a full copy of `target` alive, and follow new versions if
    /// `target` is a name. If `folder` is given, the node also keeps the content there as plain
    /// files. Returns once the node holds everything. If the call is cancelled, the node continues
    /// mirroring.
    ///
    /// # Errors
    /// [`Error::NotRunning`] without a node.
    pub async fn mirror(
        &self,
        target: &Target,
        folder: Option<&Path>,
        progress: &Progress,
    ) -> Result<Mirrored> {
        let (folder, progress) = (folder.map(Into::into), progress.clone());
        self.mirror_with(target, MirrorOptions { folder, progress, ..MirrorOptions::default() })
            .await
    }

    /// Like [`mirror`](Self::mirror), with more `options`.
    pub async fn mirror_with(&self, target: &Target, options: MirrorOptions) -> Result<Mirrored> {
        super::check_is_in_ring(target)?;
        if !options.subset.is_everything() || options.on_update.is_some() {
            control::check_node_is_current(&self.home).await?;
        }
        let mirror = self.describe_mirror(target, self.reference(target).await?, &options).await?;
        if !options.subset.is_everything() {
            let reader = self.reader(target).await?;
            choose_from(Some(reader.follow_tree(target).await?), &options.subset).await?;
        }
        let progress = &options.progress;
        let is_foreign = target.link.as_ref().is_some_and(|link| link.ring != mirror.link.ring);
        let present = self.home.run(Home::mirrors).await?;
        let replaced = present.into_iter().find(|old| old.key() == mirror.key());
        let has_dropped_options = replaced.as_ref().is_some_and(|old| {
            (old.on_update.is_some() && mirror.on_update.is_none())
                || (!old.subset.is_everything() && mirror.subset.is_everything())
        });
        let former_folder =
            replaced.and_then(|old| old.to).filter(|old| Some(old) != mirror.to.as_ref());
        let synced = match control::ask(&self.home, &Request::Mirror(mirror.into()), progress).await
        {
            Err(error) if is_foreign && error.kind() == ErrorKind::NotFound => {
                return Err(Error::ForeignMirror(error.into()));
            }
            synced => synced?,
        };
        let Synced { id, version, fetched_bytes } = synced.ok_or(Error::NotRunning)?;
        Ok(Mirrored { id, version, fetched_bytes, former_folder, has_dropped_options })
    }

    /// Makes the home's node mirror every name that members have listed, and every name that they list later. In
    /// the folder of `options`, each name goes into `LABEL/NAME`. Returns once the node has tried each name that
    /// is listed now, with its title and what came of it. The node keeps trying those that have failed.
    ///
    /// A folder or a command that `options` lacks stays as the last call has set it. An empty command ends it.
    ///
    /// # Errors
    /// [`Error::NotRunning`] without a node, and [`Error::NothingChosen`] if the patterns choose nothing of any name.
    pub async fn mirror_all(
        &self,
        options: MirrorOptions,
    ) -> Result<Vec<(String, Result<Mirrored>)>> {
        let MirrorOptions { folder, subset, on_update, progress } = options;
        control::check_node_is_current(&self.home).await?;
        self.check_chooses_some_listed(&subset).await?;
        let choose = move |home: &Home| {
            let earlier = home.mirror_all().ok().flatten();
            let (earlier_to, earlier_command) =
                earlier.map(|order| (order.to, order.on_update)).unwrap_or_default();
            let to = folder.as_deref().map(canonical).transpose()?.or(earlier_to);
            if let Some(to) = &to {
                home.check_is_unwatched(to)?;
            }
            let on_update =
                on_update.or(earlier_command).filter(|command| !command.trim().is_empty());
            Result::<_>::Ok(MirrorAll { to, subset, on_update, stopped: Default::default() })
        };
        let order = self.home.run(choose).await?;
        let refused: Option<Vec<(String, String)>> =
            control::ask(&self.home, &Request::MirrorAll(order.into()), &progress).await?;
        let refusal =
            |(title, message)| (title, Err(Error::InNode { kind: ErrorKind::Failed, message }));
        let mut outcomes: Vec<_> =
            refused.ok_or(Error::NotRunning)?.into_iter().map(refusal).collect();
        for mirror in self.home.run(Home::mirrors).await? {
            if mirror.listed_by.is_none() {
                continue;
            }
            let title = mirror.full_title();
            let synced = control::ask(&self.home, &Request::Mirror(mirror.into()), &progress).await;
            let mirrored = synced.and_then(|synced| synced.ok_or(Error::NotRunning)).map(
                |Synced { id, version, fetched_bytes }| Mirrored {
                    id,
                    version,
                    fetched_bytes,
                    former_folder: None,
                    has_dropped_options: false,
                },
            );
            outcomes.push((title, mirrored));
        }
        Ok(outcomes)
    }

    /// A mistyped pattern would otherwise empty the folder of every name.
    async fn check_chooses_some_listed(&self, subset: &Subset) -> Result<()> {
        if subset.is_everything() {
            return Ok(());
        }
        let mut outcome = Ok(());
        for listed in self.names().await? {
            let target = listed.link.into();
            // A name that cannot be read now is reported by its mirror.
            let reader = self.reader(&target).await?;
            let Ok(Opened { tree, node: TreeNode::Folder(folder), .. }) =
                reader.follow_tree(&target).await
            else {
                continue;
            };
            match tree.with_cache().choose(&folder, subset).await {
                Ok(chosen) if chosen.folder.totals.entries == 0 => {
                    outcome = Err(Error::NothingChosen)
                }
                _ => return Ok(()),
            }
        }
        outcome
    }

    /// Ends [`mirror_all`](Self::mirror_all), and stops the mirrors that it has started. Returns how many those
    /// were. Their folders are left as they are.
    ///
    /// # Errors
    /// [`Error::NotMirrored`] if the home does not mirror all names.
    pub async fn stop_mirroring_all(&self) -> Result<usize> {
        let end = |home: &Home| {
            let was_on = !matches!(home.mirror_all(), Ok(None));
            home.set_mirror_all(None)?;
            Result::<_>::Ok((was_on, home.mirrors()?))
        };
        let (was_on, mirrors) = self.home.run(end).await?;
        let keys: Vec<_> =
            mirrors.iter().filter(|mirror| mirror.listed_by.is_some()).map(Mirror::key).collect();
        if was_on || !keys.is_empty() {
            self.stop_mirrors(keys).await
        } else {
            Err(Error::NotMirrored)
        }
    }

    /// Stops the mirror of exactly `target`. If there is no such mirror, stops every mirror of a
    /// part of `target`. Returns how many mirrors were stopped. A mirror's plain folder is left as
    /// it is.
    ///
    /// # Errors
    /// [`Error::NotMirrored`] if there is none.
    pub async fn stop_mirror(&self, target: &Target) -> Result<usize> {
        let mirrors = self.home.run(Home::mirrors).await?;
        let own = self.reference(target).await.ok();
        let is_mirrored =
            |own: &Reference| mirrors.iter().any(|mirror| mirror.link.pointer == own.pointer);
        let meant = match own.filter(is_mirrored) {
            None => only_mirror_with_label(&mirrors, target)?,
            own => own,
        };
        let reference = match meant {
            Some(reference) => reference,
            None => self.reference(target).await?,
        };
        let given = self.describe_mirror(target, reference, &MirrorOptions::default()).await?;
        let is_meant = |mirror: &&Mirror| {
            let is_of_it = mirror.key_of_whole() == given.key_of_whole()
                || mirror.held.is_some_and(|held| given.link.pointer == Pointer::Id(held.id));
            is_of_it && (given.part.is_empty() || given.part == mirror.part)
        };
        let mut keys: Vec<_> = mirrors.iter().filter(is_meant).map(Mirror::key).collect();
        if keys.contains(&given.key()) {
            keys = vec![given.key()];
        }
        if keys.is_empty() { Err(Error::NotMirrored) } else { self.stop_mirrors(keys).await }
    }

    async fn stop_mirrors(&self, keys: Vec<String>) -> Result<usize> {
        let stopped = keys.len();
        for key in keys {
            let request = Request::StopMirror { key: key.clone() };
            if control::ask::<()>(&self.home, &request, &Progress::default()).await?.is_none() {
                let series = Mirror::series_of(&key);
                self.home.run(move |home| home.remove_mirror(&key)).await?;
                if let Err(error) = self.end_leases_of(series).await {
                    tracing::warn!("the mirror's leases are ended later: {}", report(&error));
                }
            }
        }
        Ok(stopped)
    }

    /// Ends the leases of a stopped mirror's `series`. The node normally does this, so this is
    /// called only when no node is running.
    async fn end_leases_of(&self, series: String) -> Result<()> {
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotMember)?;
        let leases = Leases::load(&self.home, &ring).await?;
        leases.ledger.end(&leases.wanted, move |other, _| other == series).await?;
        let (session, _) = self.member_session().await?;
        let released = leases.release(&session.files).await;
        session.close().await;
        released.map(drop)
    }

    async fn describe_mirror(
        &self,
        target: &Target,
        reference: Reference,
        MirrorOptions { folder, subset, on_update, .. }: &MirrorOptions,
    ) -> Result<Mirror> {
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotRunning)?;
        let linked = target.link.as_ref();
        let needs_key = folder.is_some() || !target.path.is_empty() || !subset.is_everything();
        let link = Link {
            pointer: reference.pointer,
            key: linked.and_then(|link| link.key).filter(|_| needs_key),
            file_name: target.file_name().unwrap_or_default().into(),
            is_executable: linked.is_some_and(|link| link.is_executable),
            ring: ring.tag(),
            addrs: linked.map(|link| link.addrs.clone()).unwrap_or_default(),
        };
        let folder = folder.clone();
        let to = offload(move || folder.as_deref().map(canonical).transpose()).await?;
        Ok(Mirror {
            stays_at: reference.version,
            part: target.path.clone(),
            to,
            times: target.times.map(|root| if needs_key { root } else { Root::plain(root.id) }),
            subset: subset.clone(),
            on_update: on_update.clone().filter(|command| !command.trim().is_empty()),
            ..Mirror::of(link)
        })
    }
}

/// Resolves a label without a publisher against the mirrored names, so that the user can leave out
/// the publisher of someone else's name. `None` if no mirrored name has that label.
fn only_mirror_with_label(mirrors: &[Mirror], target: &Target) -> Result<Option<Reference>> {
    let Subject::Name { publisher: None, label, version } = &target.subject else {
        return Ok(None);
    };
    let namesakes = mirrors
        .iter()
        .filter_map(|mirror| Some((mirror.name().filter(|name| name.label == *label)?, mirror)));
    let Some((first, _)) = namesakes.clone().next() else { return Ok(None) };
    if namesakes.clone().all(|(name, _)| name == first) {
        return Ok(Some(Reference { pointer: Pointer::Name(first.clone()), version: *version }));
    }
    let names = Vec::from_iter(namesakes.map(|(name, mirror)| match &mirror.listed_by {
        Some(member) => format!("{name} (of {member})"),
        None => name.to_string(),
    }));
    Err(invalid(format!("several mirrors have that name; give one of these: {}", some_of(&names))))
}

/// Makes `path` absolute and resolves its symlinks, because the node has a different working folder
/// and must replace the folder that a symlink points to, not the symlink.
fn canonical(path: &Path) -> Result<PathBuf> {
    let whole = path.resolved().or_else(|_| std::path::absolute(path)).cannot("find", path)?;
    if whole.to_str().is_none() {
        let reason = "cannot be used: the path of a mirror's folder must be UTF-8".into();
        return Err(Error::Destination { path: whole, reason });
    }
    Ok(whole.components().collect())
}
