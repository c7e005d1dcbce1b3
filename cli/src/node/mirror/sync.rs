//! What a mirror does to its node's store: it pins a full copy of one version, and releases the
//! previous version.

use std::{collections::BTreeSet, sync::Arc};

use chordfs_blockstore::{Item, ItemId, Lease, Pins, Server};
use chordfs_chord::{Membership, group::Group, p2p::RateLimits};
use chordfs_fs_layer::{
    Change, Diff, Error as FileError, Files, KeptContent, LeaseSet, Ledger, Pointer, Progress, Root,
};
use tokio::sync::{Mutex, Notify, RwLock, watch};

use super::{
    folder::{self, Folder},
    write_gate::WriteGate,
};
use crate::{
    error::{Error, ErrorKind, Result},
    home::{Held, Home, Mirror, Settings},
    node::{health::HealthWatch, renewal::Renewals, state::NodeState},
    protocol::control::Synced,
    session::{
        resolve::{Resolver, Roots},
        sharing::sharing,
    },
    upkeep::leases::{self, Leases, unless_lost},
};

pub struct MirrorSync {
    pub home: Home,
    ring: Membership,
    pub files: Files,
    resolver: Resolver,
    server: Arc<Server>,
    renewals: Arc<Renewals>,
    pub writes: WriteGate,
    pub health: Arc<HealthWatch>,
    settings: watch::Receiver<Arc<Settings>>,
    pub group: Arc<Group>,
    limits: RateLimits,
    /// Read-locked while a follower pins a version that the home does not list yet, so that a sweep
    /// does not drop that version.
    pinning: RwLock<()>,
    sweeping: Mutex<()>,
    /// The keys of the mirrors that did not fit into the store at the last try.
    cramped: parking_lot::Mutex<BTreeSet<String>>,
    /// Signalled when something pinned is no longer wanted.
    pub released: Notify,
}

/// How much of a mirror an update checks.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// Fetches and pins blocks only if there is a new version.
    NewVersions,
    /// Also checks the blocks of a version that the node already holds.
    Everything,
}

impl MirrorSync {
    pub fn new(state: &NodeState, server: &Arc<Server>) -> Self {
        let (home, files) = (&state.home, state.files.clone());
        Self {
            ring: state.membership.clone(),
            sweeping: Mutex::default(),
            cramped: Default::default(),
            home: home.clone(),
            resolver: Resolver::for_owner(&files, home),
            files,
            server: server.clone(),
            renewals: state.renewals.clone(),
            writes: WriteGate::default(),
            health: state.health.clone(),
            settings: state.settings.subscribe(),
            group: state.group.clone(),
            limits: state.endpoint.rate_limits(),
            pinning: RwLock::default(),
            released: Notify::new(),
        }
    }

    /// Records for the health verdict why `mirror` is behind. A `cause` of `None` clears the
    /// record.
    pub fn note_trouble(&self, mirror: &Mirror, cause: Option<String>) {
        let mut troubles = self.health.mirror_troubles.lock();
        let was_behind = troubles.remove(&mirror.key()).is_some();
        if was_behind != cause.is_some() {
            self.health.wake();
        }
        troubles.extend(cause.map(|cause| (mirror.key(), cause)));
    }

    /// A message for the health verdict, if `mirror` did not fit into the store at the last try.
    pub fn lack_of_room(&self, mirror: &Mirror) -> Option<String> {
        self.cramped
            .lock()
            .contains(&mirror.key())
            .then(|| "this node has no room for all of it".into())
    }

    /// Fails if the ring lacks the content that `mirror` names, or if the mirror needs a decryption
    /// key that it does not have.
    pub async fn check_is_readable(&self, mirror: &Mirror) -> Result<()> {
        let (roots, _) = self.newest(mirror).await?;
        let needs_key = mirror.to.is_some() || !mirror.is_whole();
        match folder::content(&self.files, mirror, roots).await {
            Ok(_) => Ok(()),
            Err(FileError::Encrypted) if !needs_key => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Brings `mirror` and its folder up to date.
    pub async fn update(
        &self,
        mirror: &mut Mirror,
        folder: &mut Folder,
        depth: Depth,
        progress: &Progress,
    ) -> Result<Synced> {
        let (roots @ Roots { content: root, .. }, version) = self.newest(mirror).await?;
        let is_held = mirror.held.is_some_and(|held| held.id == root.id && held.version == version);
        let mut fetched_bytes = 0;
        // Pinning takes seconds for many files, however few have changed. The folder need not wait for that.
        if !is_held
            && mirror.to.is_some()
            && self.is_small_step(mirror, root).await.unwrap_or(false)
        {
            folder
                .update(&self.files.with_cache(), &self.home, &self.writes, mirror, roots)
                .await?;
        }
        if depth == Depth::Everything || !is_held {
            let _pinning = self.pinning.read().await;
            // Ignore errors here. The size of encrypted content is unknown without its key, and any
            // other error comes up again when the content is pinned.
            let content = async {
                folder::chosen(folder::content(&self.files, mirror, roots).await?, mirror).await
            };
            let bytes = content.await.ok().map(|(_, node)| node.totals().bytes);
            progress.set_total(bytes.unwrap_or(0));
            let key = root.key.filter(|_| !mirror.is_whole());
            let mut held = Held {
                id: root.id,
                version,
                bytes,
                key,
                has_parity: false,
                times: roots.times.map(|times| times.id),
            };
            let may_move_on = depth == Depth::NewVersions && mirror.held.is_some();
            let lease_set =
                self.home.run(Home::ledger).await?.begin(&mirror.series(), root.id).await?;
            let is_whole = lease_set.add_tree(&self.files, mirror.selection(root)).await?;
            if let Some(times) = held.times
                && !lease_set.add_tree(&self.files, Root::plain(times).into()).await?
            {
                held.times = None;
            }
            let pins = self.server.pins().await?.on_behalf_of(lease_set.lessee());
            fetched_bytes = match self.pin(mirror, held, &pins, progress).await {
                Ok(fetched_bytes) => fetched_bytes,
                // The store is full, possibly because of the old version. If the ring has all of
                // the new version, switch the mirror to it anyway. A sweep fetches the new version
                // once the old version has been released.
                Err(error) if may_move_on && error.kind() == ErrorKind::Refused => {
                    let files = Files::new(self.files.client().on_behalf_of(lease_set.lessee()));
                    if files.renew(mirror.selection(root), Lease::YEAR).await?.missing > 0 {
                        return Err(error);
                    }
                    tracing::warn!(
                        "this node has no room for all of the mirror of `{}`; it keeps trying",
                        mirror.title()
                    );
                    0
                }
                Err(error) => return Err(error),
            };
            unless_lost(lease_set.add_checksums(&self.files, mirror.selection(root)).await)?;
            held.has_parity =
                mirror.is_whole() && lease_set.add_parity(&self.files, root.id).await?;
            self.lease_records(mirror, held, &lease_set, is_whole).await?;
            self.record(mirror, held).await?;
            tracing::debug!(id = %root.id, version, fetched_bytes, "holds a version");
        }
        if depth == Depth::Everything {
            folder.check_at_once();
        }
        folder.update(&self.files.with_cache(), &self.home, &self.writes, mirror, roots).await?;
        Ok(Synced { id: root.id, version, fetched_bytes })
    }

    /// Whether `newer` has many files, and differs so little from what `mirror` holds that fetching the difference twice
    /// costs nothing to speak of.
    async fn is_small_step(&self, mirror: &Mirror, newer: Root) -> Result<bool> {
        const MANY_FILES: u64 = 10_000;
        const FEW_CHANGES: usize = 100;
        const FEW_BYTES: u64 = 16 << 20;
        let Some((name, number @ Some(_))) =
            mirror.name().zip(mirror.held.map(|held| held.version))
        else {
            return Ok(false);
        };
        let newer = self.files.tree(newer).with_cache();
        let top = newer.top().await?;
        if top.totals().files < MANY_FILES {
            return Ok(false);
        }
        let key = mirror.link.key.or(self.resolver.own_key(name).await?);
        let older = self.files.tree(self.resolver.version(name, number).await?.root(key));
        let (mut diff, mut bytes) =
            (Diff::new((&older, Some(older.top().await?)), (&newer, Some(top.clone()))), 0u64);
        for _ in 0..FEW_CHANGES {
            let Some((path, change)) = diff.next().await? else { return Ok(bytes <= FEW_BYTES) };
            if change != Change::Removed {
                let names = Vec::from_iter(path.split(|byte| *byte == b'/').map(Vec::from));
                bytes =
                    bytes.saturating_add(newer.descend(top.clone(), &names).await?.totals().bytes);
            }
        }
        Ok(false)
    }

    /// Leases the parity of the version that `mirror` holds, if the parity was published after that
    /// version or was missed when the version was fetched.
    pub async fn lease_later_parity(&self, mirror: &mut Mirror) -> Result<()> {
        let Some(held) = mirror.held.filter(|held| !held.has_parity && mirror.is_whole()) else {
            return Ok(());
        };
        let lease_set = self.home.run(Home::ledger).await?.begin(&mirror.series(), held.id).await?;
        if lease_set.add_parity(&self.files, held.id).await? {
            lease_set.renew(&self.files, Lease::YEAR).await?;
            self.record(mirror, Held { has_parity: true, ..held }).await?;
        }
        Ok(())
    }

    /// Pins everything that is still mirrored, so that every other pin lapses (mark and sweep).
    /// Returns false if the sweep has to be repeated, because a mirror was fetching meanwhile.
    pub async fn sweep(&self) -> Result<bool> {
        let _alone = self.sweeping.lock().await;
        let ledger = self.home.run(Home::ledger).await?;
        let pins = self.server.pins().await?.on_behalf_of(ledger.lessee().await?);
        // The round of pinning has begun, so it includes whatever a follower pins from here on.
        // Only a follower that is already pinning can have pins that the round misses.
        let is_all_listed = self.pinning.try_write().is_ok();
        let mut outcome = Ok(true);
        for mirror in self.home.run(Home::mirrors).await? {
            let Some(held) = mirror.held else { continue };
            if let Err(error) = self.pin(&mirror, held, &pins, &Progress::default()).await {
                // Keep the blocks of this mirror that the store has, so that the failure does not
                // prevent the sweep from dropping other pins.
                self.files.keep_present(mirror.selection(held.root()), &pins).await?;
                outcome = Err(error);
            } else if let Err(error) = self.lease_later_keywords(&mirror, held, &ledger).await {
                outcome = Err(error);
            }
        }
        if !is_all_listed {
            return Ok(false);
        }
        // If a mirror's file is damaged, its blocks are unknown, so all pins stay until the file is
        // repaired or deleted.
        self.home.run(Home::check_mirrors).await?;
        pins.finish().await?;
        // End no leases while a follower is pinning, because the home does not list its version
        // yet, and the version would look unwanted.
        let Ok(at_rest) = self.pinning.try_write() else { return Ok(false) };
        let leases = Leases::load(&self.home, &self.ring).await?;
        leases.ledger.end(&leases.wanted, |series, _| Mirror::is_series(series)).await?;
        drop(at_rest);
        leases.release(&self.files).await?;
        self.renewals.wake();
        outcome
    }

    /// Ends the leases of what is no longer wanted in the `chosen` series.
    pub async fn end_leases(&self, chosen: impl Fn(&str) -> bool + Send + 'static) -> Result<()> {
        let leases = Leases::load(&self.home, &self.ring).await?;
        leases.end(&self.files, move |series, _| chosen(series)).await.map(drop)
    }

    /// Adds the records that lead to `held` to its lease set, files the set in the ledger, and
    /// leases the records along with the blocks.
    async fn lease_records(
        &self,
        mirror: &Mirror,
        held: Held,
        lease_set: &LeaseSet,
        is_whole: bool,
    ) -> Result<()> {
        let mut records =
            leases::version_records(&self.files, mirror.name().zip(held.version)).await?;
        records
            .extend(leases::keyword_records(&self.files, &self.ring, &mirror.link, held.id).await?);
        lease_set.add_records(&records).await?;
        lease_set.file(Lease::YEAR, is_whole).await?;
        Ok(lease_set.renew(&self.files, Lease::YEAR).await?)
    }

    /// Leases the keyword records of `held`. The sweep does this because keywords are published a
    /// moment after their version, and more can be added at any time.
    async fn lease_later_keywords(
        &self,
        mirror: &Mirror,
        held: Held,
        ledger: &Ledger,
    ) -> Result<()> {
        let records =
            leases::keyword_records(&self.files, &self.ring, &mirror.link, held.id).await?;
        if !records.is_empty() {
            let lease_set = ledger.begin(&mirror.series(), held.id).await?;
            lease_set.add_records(&records).await?;
            let ids: Vec<_> = records.iter().map(ItemId::from).collect();
            self.files
                .client()
                .on_behalf_of(lease_set.lessee())
                .renew_items(&ids, Lease::YEAR)
                .await?;
        }
        Ok(())
    }

    /// The roots that `mirror` should hold, and its version number if the mirror follows a name.
    async fn newest(&self, mirror: &Mirror) -> Result<(Roots, Option<u64>)> {
        Ok(match &mirror.link.pointer {
            Pointer::Id(id) => (
                Roots { content: Root { id: *id, key: mirror.link.key }, times: mirror.times },
                None,
            ),
            Pointer::Name(name) => {
                let version = self.resolver.version(name, mirror.stays_at).await?;
                let key = mirror.link.key.or(self.resolver.own_key(name).await?);
                (Roots::of(&version, key), Some(version.number()))
            }
        })
    }

    /// Pins and renews the blocks of `held`, and the records that name it. Returns the number of
    /// bytes fetched.
    async fn pin(
        &self,
        mirror: &Mirror,
        held: Held,
        pins: &Pins,
        progress: &Progress,
    ) -> Result<u64> {
        let selection = mirror.selection(held.root());
        let (key, limits) = (self.home.run(Home::member_key_if_any).await?, self.limits.clone());
        let settings = self.settings.borrow().clone();
        let sharing = sharing(Some(&self.group), &settings, key, Some(limits));
        let fetched =
            self.files.mirror_sharing(selection, pins, Lease::YEAR, progress, sharing.as_ref());
        let fetched = fetched.await.map_err(Error::from);
        match &fetched {
            Ok(_) => _ = self.cramped.lock().remove(&mirror.key()),
            Err(error) if error.kind() == ErrorKind::Refused => {
                _ = self.cramped.lock().insert(mirror.key())
            }
            Err(_) => {}
        }
        let mut fetched = fetched?;
        if let Some(times) = held.times {
            // Lost times are no reason to give the files up.
            let (times, unseen) = (Root::plain(times), Progress::default());
            fetched += unless_lost(self.files.mirror(times, pins, Lease::YEAR, &unseen).await)?;
        }
        let version = mirror.name().zip(held.version);
        let mut records = leases::version_records(&self.files, version).await?;
        if let Some((name, _)) = version {
            // The resolver finds this record in the home, even if the ring has lost it.
            records.push(self.resolver.version(name, None).await?.record().clone());
        }
        pins.keep(records.into_iter().map(Item::from).collect(), Lease::YEAR).await?;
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
        self.health.wake();
        Ok(())
    }
}
