//! Asks the home's node to start and stop mirrors.

use std::path::{Path, PathBuf};

use chordfs_blockstore::{BlockHash, offload};
use chordfs_fs_layer::{KeptContent, Link, Pointer, Progress, Subject, Target};

use super::{Client, Reference};
use crate::{
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, Mirror},
    protocol::control::{self, Request, Synced},
    text::report,
    upkeep::leases::Leases,
};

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
        super::check_is_in_ring(target)?;
        let mirror = self.describe_mirror(target, self.reference(target).await?, folder).await?;
        let is_foreign = target.link.as_ref().is_some_and(|link| link.ring != mirror.link.ring);
        let present = self.home.run(Home::mirrors).await?;
        let replaced =
            present.into_iter().find(|old| old.key() == mirror.key() && old.to != mirror.to);
        let synced = match control::ask(&self.home, &Request::Mirror(mirror.into()), progress).await
        {
            Err(error) if is_foreign && error.kind() == ErrorKind::NotFound => {
                return Err(Error::ForeignMirror(error.into()));
            }
            synced => synced?,
        };
        let Synced { id, version, fetched_bytes } = synced.ok_or(Error::NotRunning)?;
        Ok(Mirrored { id, version, fetched_bytes, former_folder: replaced.and_then(|old| old.to) })
    }

    /// Stops the mirror of exactly `target`. If there is no such mirror, stops every mirror of a
    /// part of `target`. Returns how many mirrors were stopped. A mirror's plain folder is left as
    /// it is.
    ///
    /// # Errors
    /// [`Error::NotMirrored`] if there is none.
    pub async fn stop_mirror(&self, target: &Target) -> Result<usize> {
        let mirrors = self.home.run(Home::mirrors).await?;
        let reference = match only_mirror_with_label(&mirrors, target) {
            Some(reference) => reference,
            None => self.reference(target).await?,
        };
        let given = self.describe_mirror(target, reference, None).await?;
        let is_meant = |mirror: &&Mirror| {
            let is_of_it = mirror.key_of_whole() == given.key_of_whole()
                || mirror.held.is_some_and(|held| given.link.pointer == Pointer::Id(held.id));
            is_of_it && (given.part.is_empty() || given.part == mirror.part)
        };
        let mut keys: Vec<_> = mirrors.iter().filter(is_meant).map(Mirror::key).collect();
        if keys.contains(&given.key()) {
            keys = vec![given.key()];
        }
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
        if stopped == 0 { Err(Error::NotMirrored) } else { Ok(stopped) }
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
        folder: Option<&Path>,
    ) -> Result<Mirror> {
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NotRunning)?;
        let linked = target.link.as_ref();
        let needs_key = folder.is_some() || !target.path.is_empty();
        let link = Link {
            pointer: reference.pointer,
            key: linked.and_then(|link| link.key).filter(|_| needs_key),
            file_name: target.file_name().unwrap_or_default().into(),
            is_executable: linked.is_some_and(|link| link.is_executable),
            ring: ring.tag(),
            addrs: linked.map(|link| link.addrs.clone()).unwrap_or_default(),
        };
        let folder = folder.map(Path::to_owned);
        let to = offload(move || folder.as_deref().map(canonical).transpose()).await?;
        Ok(Mirror { link, stays_at: reference.version, part: target.path.clone(), to, held: None })
    }
}

/// Resolves a label without a publisher against the mirrored names, so that the user can leave out
/// the publisher of someone else's name. `None` unless exactly one mirrored name has that label.
fn only_mirror_with_label(mirrors: &[Mirror], target: &Target) -> Option<Reference> {
    let Subject::Name { publisher: None, label, version } = &target.subject else { return None };
    let mut names = mirrors.iter().filter_map(Mirror::name).filter(|name| name.label == *label);
    let first = names.next()?;
    let is_unique = names.all(|other| other == first);
    is_unique.then(|| Reference { pointer: Pointer::Name(first.clone()), version: *version })
}

/// Makes `path` absolute and resolves its symlinks, because the node has a different working folder
/// and must replace the folder that a symlink points to, not the symlink.
fn canonical(path: &Path) -> Result<PathBuf> {
    let whole = path.canonicalize().or_else(|_| std::path::absolute(path)).cannot("find", path)?;
    if whole.to_str().is_none() {
        let reason = "cannot be used: the path of a mirror's folder must be UTF-8".into();
        return Err(Error::Destination { path: whole, reason });
    }
    Ok(whole.components().collect())
}
