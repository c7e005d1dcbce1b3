//! Writing a backup kit, and announcing its recovery key to the ring.

use std::{io::Write, path::Path};

use chordfs_blockstore::offload;
use chordfs_chord::{
    Host, Identity, PeerId, Transport,
    group::{Group, MemberId, Pinned},
};
use chordfs_platform::fs::{persist, private_temp_file, sync_folder};
use chordfs_platform::path::Resolve;
use futures::{StreamExt, stream};
use serde::Serialize;

use super::{Client, Kit, kit::Contents, members::Assembly};
use crate::{
    error::{Error, ErrorKind, IoContext, Result},
    home::{Home, HomeKeys, Watch},
    protocol::control,
    text::{invalid, report},
    upkeep::adoption,
};

const HOSTS_AT_ONCE: usize = 16;

/// The result of a backup.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BackedUp {
    /// Whether the kit has the recovery key, and so can put a lost machine out. Only a member's first
    /// kit has it, and the kits that are made from that one.
    pub has_recovery_key: bool,
    /// Whether a host other than the home's own node has pinned the recovery key.
    pub is_announced: bool,
    /// Whether the kit names a host other than the home's own node.
    pub names_other_hosts: bool,
}

impl Client {
    /// Writes a [`Kit`] to `path`. A file that is there already must be an earlier kit of this
    /// member. The new kit takes over the recovery key of that kit, or of `earlier`.
    ///
    /// # Errors
    /// [`Error::Destination`] if another file is at `path` or its folder is watched, and [`Error::NothingToBackUp`].
    pub async fn backup(&self, path: &Path, earlier: Option<Kit>) -> Result<BackedUp> {
        let ring = self.home.run(Home::membership).await?.ok_or(Error::NothingToBackUp)?;
        let own = path.to_owned();
        self.home.run(move |home| check_is_not_watched(home, &own)).await?;
        let assembly = match self.assemble().await {
            Err(error) if error.kind() == ErrorKind::Unreachable => {
                tracing::warn!("{}", report(&error));
                None
            }
            assembly => Some(assembly?),
        };
        let read = move |home: &Home| {
            Result::<_>::Ok((
                home.pass(ring.clone())?,
                home.catalogue(ring)?,
                home.member_key()?,
                home.node_id()?,
                home.peers()?,
            ))
        };
        let (pass, catalogue, member, node, known) = self.home.run(read).await?;
        let group = assembly
            .as_ref()
            .map_or_else(|| pass.into_group(member.peer_id()), |all| all.group.clone());
        // The home's own node comes last, because it is lost together with the home.
        let mut hosts = assembly.as_ref().map(|all| all.hosts.clone()).unwrap_or_default();
        hosts.extend(known.hosts());
        hosts.sort_by_key(|host| Some(host.id()) == node);
        let origin = group.roster().origin_of(group.member_id());
        let keys = HomeKeys::of(&group, &member, catalogue.author(), &hosts);
        let names_other_hosts = keys.hosts.hosts().iter().any(|host| Some(host.id()) != node);

        let (path, pinned) = (path.to_owned(), group.roster().recovery_key_of(origin.0));
        let write =
            move || write_kit(&path, Contents { keys, origin, recovery: None }, earlier, pinned);
        // The kit is on disk before the ring pins its key, because a pin cannot be taken back.
        let recovery = offload(write).await?;
        if let Some(key) = recovery {
            group.enrol();
            group.announce_recovery_key(key);
        }
        let mut done = BackedUp {
            has_recovery_key: recovery.is_some(),
            is_announced: false,
            names_other_hosts,
        };
        let saved = group.clone();
        self.home.run(move |home| home.save_roster(&saved)).await?;
        if let Some(assembly) = assembly {
            assembly.sync_with(assembly.hosts.clone()).await;
            let mut pins = assembly.pins(origin.0).await;
            pins.retain(|(host, _)| Some(host.id()) != node);
            done.is_announced = pins
                .iter()
                .any(|(_, pin)| matches!(pin, Pinned::Key { key, .. } if Some(*key) == recovery));
            // A restored home finds only what the ring's catalogue lists.
            adoption::enter(&self.home, &catalogue, Some(&assembly.session.files)).await?;
            catalogue.sync(&assembly.session.files, true).await?;
            assembly.session.close().await;
        }
        control::notify_of_change(&self.home).await;
        Ok(done)
    }
}

impl Assembly {
    /// What each host that answers has pinned for the member whose first key is `origin`.
    pub(super) async fn pins(&self, origin: MemberId) -> Vec<(Host, Pinned)> {
        pins_at(&self.group, &**self.session.ring().transport(), self.hosts.clone(), origin).await
    }
}

pub(super) async fn pins_at(
    group: &Group,
    transport: &dyn Transport,
    hosts: Vec<Host>,
    origin: MemberId,
) -> Vec<(Host, Pinned)> {
    let ask = |host: Host| async move {
        group.pinned_at(transport, &host, origin).await.ok().map(|pin| (host, pin))
    };
    stream::iter(hosts)
        .map(ask)
        .buffered(HOSTS_AT_ONCE)
        .filter_map(std::future::ready)
        .collect()
        .await
}

fn check_is_not_watched(home: &Home, path: &Path) -> Result<()> {
    let absolute = std::path::absolute(path).cannot("find", path)?;
    let Some(folder) = absolute.parent().and_then(|folder| folder.resolved().ok()) else {
        return Ok(());
    };
    let holds_it = |watch: &Watch| watch.folder.resolved().is_ok_and(|top| folder.starts_with(top));
    match home.watches()?.iter().any(holds_it) {
        true => Err(Error::Destination {
            path: path.into(),
            reason: "is in a watched folder, which is shared; keep the kit where nobody else can read it".into(),
        }),
        false => Ok(()),
    }
}

/// Writes `contents` to `path`, with a recovery key that agrees with the `pinned` one if it can get
/// such a key. Returns the public half of that key.
fn write_kit(
    path: &Path,
    mut contents: Contents,
    earlier: Option<Kit>,
    pinned: Option<PeerId>,
) -> Result<Option<PeerId>> {
    let is_own =
        |kit: &Kit| kit.0.origin.0 == contents.origin.0 && kit.0.keys.ring == contents.keys.ring;
    if earlier.as_ref().is_some_and(|kit| !is_own(kit)) {
        return Err(invalid("the earlier kit is that of another member or another ring"));
    }
    let exists = path.symlink_metadata().is_ok();
    let replaced = Kit::alone_in(path)
        .filter(|kit| is_own(kit) && kit.0.keys.publisher == contents.keys.publisher);
    if exists && replaced.is_none() {
        let reason = "exists, and is no kit of this home, or holds more than that; choose another name for the kit".into();
        return Err(Error::Destination { path: path.into(), reason });
    }
    let mut known = replaced.iter().chain(&earlier).filter_map(Kit::recovery_key);
    let recovery = match pinned {
        Some(pinned) => known.find(|key| key.peer_id() == pinned),
        None => Some(known.next().map_or_else(Identity::generate, Ok).map_err(Error::Randomness)?),
    };
    contents.recovery = recovery.as_ref().map(Identity::secret);
    let write = || {
        // A symlink to an earlier kit stays a symlink.
        let path = if exists { path.resolved()? } else { std::path::absolute(path)? };
        let folder = path.parent().unwrap_or(&path);
        let mut file = private_temp_file(folder).map_err(|error| error.kind())?;
        writeln!(file, "{}", Kit(contents).reveal())?;
        file.as_file().sync_all()?;
        persist(file, &path, true)?;
        sync_folder(folder)
    };
    write().cannot("write", path)?;
    Ok(recovery.map(|key| key.peer_id()))
}
