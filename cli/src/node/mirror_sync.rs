//! What a mirror does to its node's store: it pins a full copy of one version, and lets go of the
//! version before.

use std::sync::Arc;

use chordfs_blockstore::{Item, Lease, Pins, Server};
use chordfs_fs_layer::{Error as FileError, Files, Pointer, Progress, Root, Version};
use tokio::sync::{Notify, RwLock};

use super::{mirror_folder, renewal::Renewals, write_gate::WriteGate};
use crate::{
    control::Synced,
    error::{ErrorKind, Result},
    home::{Held, Home, Mirror},
    resolve::Resolver,
};

pub struct MirrorSync {
    home: Home,
    files: Files,
    resolver: Resolver,
    server: Arc<Server>,
    renewals: Arc<Renewals>,
    pub writes: WriteGate,
    /// Read-locked while something is pinned that the home does not list yet.
    pinning: RwLock<()>,
    /// Signalled when something pinned is no longer wanted.
    pub released: Notify,
}

/// How much of a mirror an update looks at.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Nothing, unless there is a new version.
    NewVersions,
    /// Also the blocks that it holds already.
    Everything,
}

impl MirrorSync {
    pub fn new(home: &Home, server: &Arc<Server>, renewals: &Arc<Renewals>) -> Self {
        let files = Files::new(server.client().clone());
        Self {
            home: home.clone(),
            resolver: Resolver::for_owner(&files, home),
            files,
            server: server.clone(),
            renewals: renewals.clone(),
            writes: WriteGate::default(),
            pinning: RwLock::default(),
            released: Notify::new(),
        }
    }

    /// Fails if the ring lacks what `mirror` names, or if it needs a key that it lacks.
    pub async fn check_is_readable(&self, mirror: &Mirror) -> Result<()> {
        let (root, _) = self.newest(mirror).await?;
        let needs_key = mirror.to.is_some() || !mirror.part.is_empty();
        match mirror_folder::content(&self.files, mirror, root).await {
            Ok(_) => Ok(()),
            Err(FileError::Encrypted) if !needs_key => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Brings `mirror` and its folder up to date.
    pub async fn update(
        &self,
        mirror: &mut Mirror,
        depth: Depth,
        progress: &Progress,
    ) -> Result<Synced> {
        let (root, version) = self.newest(mirror).await?;
        let is_held = mirror.held.is_some_and(|held| held.id == root.id && held.version == version);
        let mut fetched_bytes = 0;
        if depth == Depth::Everything || !is_held {
            let _pinning = self.pinning.read().await;
            // Encrypted content has no size without its key, and other faults show when it is pinned.
            let content = mirror_folder::content(&self.files, mirror, root).await;
            let bytes = content.ok().map(|node| node.totals().bytes);
            progress.set_total(bytes.unwrap_or(0));
            let key = root.key.filter(|_| !mirror.part.is_empty());
            let held = Held { id: root.id, version, bytes, key };
            let may_move_on = depth == Depth::NewVersions && mirror.held.is_some();
            fetched_bytes = match self.pin(mirror, held, &self.server.pins().await?, progress).await
            {
                Ok(fetched_bytes) => fetched_bytes,
                // The version that it has may be what takes the room. If the ring has the new one
                // whole, the mirror moves on, and a sweep fetches it once the old has been let go.
                Err(error) if may_move_on && error.kind() == ErrorKind::Refused => {
                    if self.files.renew(mirror.selection(root), Lease::YEAR).await?.missing > 0 {
                        return Err(error);
                    }
                    tracing::warn!(
                        "this node has no room for all of the mirror {}; it keeps trying",
                        mirror.key()
                    );
                    0
                }
                Err(error) => return Err(error),
            };
            self.record(mirror, held).await?;
            tracing::debug!(id = %root.id, version, fetched_bytes, "holds a version");
        }
        mirror_folder::update(&self.files, &self.home, &self.writes, mirror, root).await?;
        Ok(Synced { id: root.id, version, fetched_bytes })
    }

    /// Pins all that is still mirrored, so that every other pin lapses (mark and sweep). Returns
    /// false if it has to be repeated, because a mirror was fetching meanwhile.
    pub async fn sweep(&self) -> Result<bool> {
        let pins = self.server.pins().await?;
        // What a follower pins from here on counts for this round.
        let is_all_listed = self.pinning.try_write().is_ok();
        let mut outcome = Ok(true);
        for mirror in self.home.run(Home::mirrors).await? {
            let Some(held) = mirror.held else { continue };
            if let Err(error) = self.pin(&mirror, held, &pins, &Progress::default()).await {
                // It keeps what it has, so the other pins need not wait for it.
                self.files.keep_present(mirror.selection(held.root()), &pins).await?;
                outcome = Err(error);
            }
        }
        if !is_all_listed {
            return Ok(false);
        }
        // Nobody knows what a damaged mirror holds, so all pins stay until it is mended or deleted.
        self.home.run(Home::check_mirrors).await?;
        pins.finish().await?;
        outcome
    }

    /// The root that `mirror` should hold, and its version if it is of a name.
    async fn newest(&self, mirror: &Mirror) -> Result<(Root, Option<u64>)> {
        Ok(match &mirror.link.pointer {
            Pointer::Id(id) => (Root { id: *id, key: mirror.link.key }, None),
            Pointer::Name(name) => {
                let version = self.resolver.version(name, mirror.stays_at).await?;
                let key = mirror.link.key.or(self.resolver.own_key(name).await?);
                (version.root(key), Some(version.number()))
            }
        })
    }

    /// Pins and renews the blocks of `held`, and the records that name it. Returns the bytes fetched.
    async fn pin(
        &self,
        mirror: &Mirror,
        held: Held,
        pins: &Pins,
        progress: &Progress,
    ) -> Result<u64> {
        let selection = mirror.selection(held.root());
        let fetched = self.files.mirror(selection, pins, Lease::YEAR, progress).await?;
        if let Some((name, number)) = mirror.name().zip(held.version) {
            let newest = self.resolver.version(name, None).await?;
            let numbered = self.files.version(name, number).await.inspect_err(|error| {
                tracing::debug!(%error, number, "the record of this version is not pinned");
            });
            let item = |version: Version| Item::from(version.record().clone());
            pins.keep(numbered.into_iter().chain([newest]).map(item).collect(), Lease::YEAR)
                .await?;
        }
        Ok(fetched)
    }

    /// Notes in `mirror` and in the home that the node holds `held`.
    async fn record(&self, mirror: &mut Mirror, held: Held) -> Result<()> {
        let updated = Mirror { held: Some(held), ..mirror.clone() };
        self.writes.run(&self.home, move |home| home.save_mirror(&updated)).await?;
        if mirror.held.replace(held).is_some() {
            self.released.notify_one();
        }
        self.renewals.wake();
        Ok(())
    }
}
