//! What a publish needs of the home in which it runs.

use std::sync::Arc;

use chordfs_blockstore::BlockHash;
use chordfs_chord::{
    Host, RingId,
    group::{Group, MemberId},
};
use chordfs_fs_layer::{Catalogue, Link, Name, Publisher, Registry, Secret, Version};

use crate::{
    error::{Error, ErrorKind, Result},
    home::{Home, Settings, entry_points::name_in_link},
    session::{Session, joining::warn_if_label_is_taken, resolve::Resolver, save_roster},
};

pub struct HomeRegistry<'a> {
    pub home: &'a Home,
    pub session: &'a Session,
    pub catalogue: &'a Catalogue,
}

impl HomeRegistry<'_> {
    pub fn publisher(&self) -> Publisher<'_, Self> {
        Publisher { files: &self.session.files, registry: self, catalogue: self.catalogue }
    }

    /// Tells the ring that this member takes leases under the publisher key, so that admins can see
    /// whose they are, and tells it of a new label. Fails if hosts would ignore those leases.
    pub async fn declare_member(&self, group: &Arc<Group>) -> Result<()> {
        let key = Secret::of(self.catalogue.author()).lease_key();
        if group.roster().released().contains(&MemberId::of(&key)) {
            return Err(Error::PublisherReleased(self.home.path().join("publisher.key")));
        }
        let has_new_label = self.home.has_new_label();
        if has_new_label {
            group.set_label(
                self.home.run(|home| home.settings(&Settings::default())).await?.label(),
            );
            warn_if_label_is_taken(group);
        }
        if group.add_lease_key(&key) || has_new_label {
            let ring = self.session.ring();
            if !self.session.is_offline() {
                group
                    .catch_up(&**ring.transport(), &ring.locate(RingId::ZERO).await?.hosts())
                    .await;
            }
            save_roster(self.home, group).await;
        }
        if has_new_label {
            self.home.run(|home| home.mark_label_as_new(false)).await?;
        }
        Ok(())
    }

    /// The newest version of `name` that the ring has or the home has seen.
    pub async fn newest_version(&self, name: &Name) -> Result<Option<Version>> {
        let head = match self.resolver().version(name, None).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found?),
        };
        // Look for later numbered versions too, because the hosts of the name's head record may be
        // away while the hosts of its numbered records are reachable.
        Ok(self.session.files.last_in_sequence(name, head).await?)
    }

    fn resolver(&self) -> Resolver {
        Resolver::for_owner(&self.session.files, self.home)
    }
}

impl Registry for HomeRegistry<'_> {
    type Error = Error;

    async fn seen_version(&self, name: &Name) -> Option<Version> {
        self.resolver().seen(name).await
    }

    async fn note_seen(&self, name: &Name, version: &Version) {
        self.resolver().remember(name, version).await;
    }

    async fn hosts_for(&self, id: BlockHash) -> Result<Vec<Host>> {
        self.session.hosts_for(self.home, id).await
    }

    fn point(&self, link: &mut Link, hosts: &[Host]) {
        name_in_link(link, hosts);
    }
}
