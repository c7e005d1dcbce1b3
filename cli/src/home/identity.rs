//! What makes a home a particular member and publisher, in the form in which a token or a backup kit
//! carries it to another machine.

use chordfs_chord::{
    Addr, Host, Identity, Membership, PeerId,
    group::{Group, MemberId, Roster},
};
use chordfs_fs_layer::{PackOptions, Printable, Skipped};
use serde::{Deserialize, Serialize};

use super::{Home, Settings, entry_points::entry_points};
use crate::error::{Error, Result};

/// Marks a home that a token has set up, and whose keys the next token may therefore replace.
const TOKEN_MARK: &str = "from-token";
const HOSTS_NAMED: usize = 4;
const ADDRS_NAMED: usize = 2;

/// The keys of one member and publisher, and the way to its ring.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HomeKeys {
    pub ring: Membership,
    pub member: [u8; 32],
    pub publisher: [u8; 32],
    /// The first admin of a ring that has no founder on record.
    pub trusted: Option<MemberId>,
    pub label: Option<String>,
    pub hosts: EntryHosts,
}

/// A few hosts through which to reach a ring.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct EntryHosts(Vec<(PeerId, Vec<Addr>)>);

impl EntryHosts {
    /// Chooses among `members`, which are in order of preference.
    pub fn of(members: &[Host]) -> Self {
        let mut entries = entry_points(members);
        entries.sort_by_key(|host| host.addrs().iter().all(Addr::is_private));
        let named = |host: &Host| {
            let mut addrs = host.addrs().to_vec();
            addrs.sort_by_key(Addr::is_private);
            (host.id(), addrs.into_iter().take(ADDRS_NAMED).collect())
        };
        Self(entries.iter().take(HOSTS_NAMED).map(named).collect())
    }

    pub fn hosts(&self) -> Vec<Host> {
        self.0.iter().map(|(id, addrs)| Host::new(*id, addrs.clone())).collect()
    }

    pub fn addrs(&self) -> Vec<Addr> {
        self.0.iter().flat_map(|(_, addrs)| addrs.iter().cloned()).collect()
    }
}

impl HomeKeys {
    /// The keys of the member of `group` that has the key `member`.
    pub fn of(group: &Group, member: &Identity, publisher: &Identity, hosts: &[Host]) -> Self {
        let roster = group.roster();
        Self {
            ring: group.ring().clone(),
            member: member.secret(),
            publisher: publisher.secret(),
            trusted: roster.first_admin().filter(|_| roster.founder().is_none()),
            label: roster.get(MemberId::of(member)).and_then(|own| own.label.clone()),
            hosts: EntryHosts::of(hosts),
        }
    }

    pub fn member(&self) -> Identity {
        Identity::from_secret(self.member)
    }

    pub fn publisher(&self) -> Identity {
        Identity::from_secret(self.publisher)
    }

    /// The roster to start with, before any host has been asked.
    pub fn first_roster(&self) -> Roster {
        let key = self.member();
        let group = Group::new(self.ring.clone(), key.clone(), key.peer_id(), Roster::default());
        self.trusted.into_iter().for_each(|admin| group.trust(admin));
        Roster::clone(&group.roster())
    }
}

impl Home {
    /// Whether the home has exactly these keys already.
    pub(crate) fn has_keys(&self, keys: &HomeKeys) -> Result<bool> {
        Ok(self.member_key_if_any()?.is_some_and(|own| own.secret() == keys.member)
            && self.publisher_if_any()?.is_some_and(|own| own.secret() == keys.publisher)
            && self.membership()?.as_ref() == Some(&keys.ring))
    }

    /// Fails if taking on `keys` would cost the home a key or a membership that it uses. `is_same`
    /// tells whether a member key belongs to the same member as `keys`.
    pub(crate) fn check_is_free_for(
        &self,
        keys: &HomeKeys,
        is_same: impl Fn(&Identity) -> bool,
    ) -> Result<()> {
        let (ring, publisher) = (self.membership()?, self.publisher_if_any()?);
        let is_same_member = ring.as_ref().is_none_or(|own| *own == keys.ring)
            && self.member_key_if_any()?.is_none_or(|own| is_same(&own));
        let has_company = match &ring {
            Some(ring) => {
                !self.peers()?.hosts.is_empty() || self.roster(ring)?.members().count() > 1
            }
            None => false,
        };
        let why = if publisher.is_some_and(|own| own.secret() != keys.publisher) {
            "it has a publisher key of its own"
        } else if !is_same_member && has_company {
            "it is another member of a ring"
        } else if !is_same_member && self.mirrors()?.len() + self.publications()?.len() > 0 {
            "it keeps content as another member"
        } else {
            return Ok(());
        };
        Err(Error::HomeInUse { home: self.path.clone(), why })
    }

    /// Makes the home the member and the publisher of `keys`, which knows `roster` and `hosts`.
    pub(crate) fn take_keys(&self, keys: &HomeKeys, roster: Roster, hosts: &[Host]) -> Result<()> {
        self.set_publisher(&keys.publisher())?;
        let mut settings = Settings::default();
        if let Some(label) = &keys.label
            && settings.set("label", label).is_ok()
        {
            self.save_settings(&settings)?;
        }
        self.set_member_key(&keys.member())?;
        self.set_membership(&keys.ring)?;
        self.save_roster(&Group::new(
            keys.ring.clone(),
            keys.member(),
            keys.member().peer_id(),
            roster,
        ))?;
        self.edit_peers(|known| known.learn(hosts, |_| false))
    }

    /// Makes a packer leave out this home, and any other home, key, backup kit or token that lies inside the content.
    pub(crate) fn hide_from(&self, options: &mut PackOptions) {
        options.secret_folder = Some(self.path.clone());
        options.secret_marks = &["ring.key", "version"];
        options.is_secret_file = Some(super::secret_words::is_secret_file);
        options.on_skip.get_or_insert(|path, why| {
            if matches!(why, Skipped::SecretFile) {
                tracing::warn!("skipped {}: {why}", Printable::path(path));
            }
        });
    }

    pub(crate) fn is_from_token(&self) -> bool {
        self.path.join(TOKEN_MARK).exists()
    }

    pub(crate) fn mark_as_from_token(&self) -> Result<()> {
        self.write(TOKEN_MARK, b"")
    }
}
