//! Making an empty home the member and the publisher of a backup kit again.

use chordfs_chord::{
    Error as RingError, Host, Transport,
    group::{DecreeError, Pinned, Roster},
    p2p::Endpoint,
};
use chordfs_fs_layer::Secret;
use futures::future::join_all;
use serde::Serialize;

use super::{Client, Kit, MemberEntry, backup::pins_at, members::Assembly};
use crate::{
    error::{Error, ErrorKind, Result, reason},
    home::{Home, HomeKeys, Pass},
    session::{Session, client_options, joining::check_is_admitted, search::moved_on_lan},
    text::some_of,
};

/// How to restore.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Also moves the member to a new key, which puts every other copy of the home out of the ring.
    pub is_lost: bool,
    /// Moves the member even if some hosts would not obey.
    pub force: bool,
}

/// The result of a restore.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Recovered {
    /// The member that the home now is.
    pub member: MemberEntry,
    /// How many publications the catalogue lists.
    pub publications: usize,
    /// All members. A thief may have let some of them in.
    pub members: Vec<MemberEntry>,
    /// The live hosts that have not put the lost machine out.
    pub untold_hosts: Vec<String>,
    /// Whether the lost machine's copy of the ring's secret still lets its holder join as a new
    /// member. It does until an admin resets the invites.
    pub is_secret_valid: bool,
}

impl Client {
    /// Gives an empty home the keys in `kit`, and fetches the roster and the catalogue.
    ///
    /// # Errors
    /// [`Error::HomeInUse`], [`Error::AlreadyRunning`], [`Error::NoRecoveryKey`] and
    /// [`Error::RecoveryWouldFail`], after which nothing has changed. After
    /// [`Error::RestoredOffline`] and [`Error::RestoredAsOutsider`] the home has some of the keys.
    pub async fn restore(&self, kit: &Kit, options: RestoreOptions) -> Result<Recovered> {
        if options.is_lost && kit.recovery_key().is_none() {
            return Err(Error::NoRecoveryKey);
        }
        if self.home.has_running_node().await {
            return Err(Error::AlreadyRunning(self.home.path().into()));
        }
        let own = kit.clone();
        self.home
            .run(move |home| home.check_is_free_for(&own.0.keys, |key| own.is_of(key)))
            .await?;
        let (assembly, mut keys) = match self.assemble_for(kit).await {
            Ok(reached) => reached,
            Err(error) => return self.restore_without_ring(kit, options, error).await,
        };
        let mut roster = assembly.group.roster();
        keys.label =
            roster.get(assembly.group.member_id()).and_then(|own| own.label.clone()).or(keys.label);
        let (origin, mut moves) = roster.origin_of(assembly.group.member_id());
        if let Some(recovery) = kit.recovery_key() {
            // The announcement may never have left the old machine.
            assembly.group.announce_recovery_key(recovery.peer_id());
            assembly.sync_with(assembly.hosts.clone()).await;
            roster = assembly.group.roster();
            if options.is_lost {
                assembly.check_will_obey(kit, options.force).await?;
                moves = moves.saturating_add(1);
                keys.member = kit.member_key(moves).secret();
                roster = assembly.group.move_to(&keys.member(), &recovery)?;
            }
        }
        let mut hosts = assembly.hosts.clone();
        hosts.retain(|host| !roster.has_expelled_host(host.id()));
        self.install(keys, Roster::clone(&roster), hosts).await?;
        drop(assembly);

        // From here on the home acts under its own keys, and so spreads the move.
        let assembly = Self::new(&self.home).assemble().await?;
        let (group, ring) = (assembly.group.clone(), assembly.group.ring().clone());
        let catalogue = self.home.run(|home| home.catalogue(ring)).await?;
        catalogue.sync(&assembly.session.files, true).await?;
        group.add_lease_key(&Secret::of(catalogue.author()).lease_key());
        let mut untold_hosts = Vec::new();
        if options.is_lost {
            let pins = assembly.pins(origin).await;
            let has_moved = |host: &Host| {
                pins.iter().any(|(other, pin)| {
                    other == host
                        && matches!(pin, Pinned::Key { moves: known, .. } if *known >= moves)
                })
            };
            let untold = assembly
                .hosts
                .iter()
                .filter(|host| !has_moved(host) && !roster.has_expelled_host(host.id()));
            untold_hosts.extend(untold.map(|host| host.id().to_string()));
        }
        self.proclaim(assembly).await?;
        let members = MemberEntry::all_in(&group);
        Ok(Recovered {
            member: members
                .iter()
                .find(|member| member.is_this_home)
                .cloned()
                .ok_or(Error::Unlisted)?,
            publications: catalogue.view().await?.publications().len(),
            members,
            untold_hosts,
            is_secret_valid: !group.roster().has_epoch(),
        })
    }

    /// Reaches the ring as the kit's member, under the key that the member has now. It writes nothing.
    async fn assemble_for(&self, kit: &Kit) -> Result<(Assembly, HomeKeys)> {
        let mut keys = kit.0.keys.clone();
        let pass =
            |keys: &HomeKeys| Pass::new(keys.ring.clone(), keys.member(), keys.first_roster());
        let endpoint = Endpoint::start(client_options(Some(pass(&keys)))?).await?;
        let group = endpoint.group().ok_or(Error::NotMember)?;
        let mut addrs = self.peers.to_vec();
        for host in keys.hosts.hosts() {
            addrs.extend(host.addrs().iter().map(|addr| addr.of_peer(host.id())));
        }
        let moved = moved_on_lan(&self.home, keys.ring.tag(), &addrs).await;
        let given =
            join_all(self.peers.iter().chain(&moved).map(|addr| endpoint.discover(addr))).await;
        let known = self.home.run(Home::peers).await?.hosts();
        let hosts = given.into_iter().flatten().chain(keys.hosts.hosts()).chain(known).collect();
        let pins = pins_at(group, &*endpoint, hosts, kit.0.origin.0).await;
        let own = kit.recovery_key().map(|key| key.peer_id());
        let moves = pins.iter().filter_map(|(_, pin)| match pin {
            Pinned::Key { key, moves } if Some(*key) == own => Some(*moves),
            _ => None,
        });
        keys.member = kit.member_key(moves.max().unwrap_or(0)).secret();
        let hosts: Vec<_> = pins.into_iter().map(|(host, _)| host).collect();
        if hosts.is_empty() {
            return Err(RingError::Unreachable(reason::NO_HOST_OF_KIT.into()).into());
        }
        let session = Session::informed_by(pass(&keys), &hosts).await?;
        let group = session.group.clone().ok_or(Error::NotMember)?;
        let assembly = Assembly::of(session, group).await?;
        check_is_admitted(&assembly.group)?;
        Ok((assembly, keys))
    }

    /// Restores what is of use although the ring has not let the kit's member in, for this `cause`.
    async fn restore_without_ring(
        &self,
        kit: &Kit,
        options: RestoreOptions,
        cause: Error,
    ) -> Result<Recovered> {
        let keys = kit.0.keys.clone();
        match cause {
            Error::Expelled | Error::Replaced | Error::Unlisted => {
                self.home.run(move |home| home.set_publisher(&keys.publisher())).await?;
                Err(Error::RestoredAsOutsider)
            }
            cause if cause.kind() == ErrorKind::Unreachable && !options.is_lost => {
                // A home that has been restored before may have a later key than the kit.
                if self.home.run(Home::membership).await?.as_ref() != Some(&keys.ring) {
                    let (roster, hosts) = (keys.first_roster(), keys.hosts.hosts());
                    self.install(keys, roster, hosts).await?;
                }
                Err(Error::RestoredOffline)
            }
            cause => Err(cause),
        }
    }

    async fn install(&self, keys: HomeKeys, roster: Roster, hosts: Vec<Host>) -> Result<()> {
        let install = move |home: &Home| {
            let _no_node = home.lock()?;
            home.take_keys(&keys, roster, &hosts)
        };
        self.home.run(install).await
    }
}

impl Assembly {
    /// Fails unless every live host would put the member's present key out. If `is_forced`, one such
    /// host is enough.
    async fn check_will_obey(&self, kit: &Kit, is_forced: bool) -> Result<()> {
        let (roster, own) = (self.group.roster(), kit.recovery_key().map(|key| key.peer_id()));
        let mut pins = self.pins(kit.0.origin.0).await;
        pins.retain(|(host, _)| {
            roster.owner_of(host.id()).is_none_or(|owner| owner.id != self.group.member_id())
        });
        let named = |is_meant: &dyn Fn(&Pinned) -> bool| {
            let meant = pins.iter().filter(|(_, pin)| is_meant(pin));
            meant.map(|(host, _)| self.name_of(host)).collect::<Vec<_>>()
        };
        let obeys = |pin: &Pinned| matches!(pin, Pinned::Key { key, .. } if Some(*key) == own);
        let (old, doubting) = (named(&|pin| *pin == Pinned::OldRelease), named(&|pin| !obeys(pin)));
        let problem = if pins.is_empty() {
            "only the machine that would be put out is running, so the ring would have no host left"
                .into()
        } else if doubting.is_empty() || (is_forced && doubting.len() < pins.len()) {
            return Ok(());
        } else if !old.is_empty() {
            format!(
                "hosts that run chordfs 0.2 or earlier cannot put a machine out: {}. Have them upgraded first",
                some_of(&old)
            )
        } else if doubting.len() == pins.len() {
            return Err(DecreeError::OtherRecoveryKey.into());
        } else {
            format!("some hosts know another recovery key for this member: {}", some_of(&doubting))
        };
        Err(Error::RecoveryWouldFail(problem))
    }
}
