//! Implements the file layer's `Registry` on a home's folder, where a publish reads and records
//! what the home has published.

use chordfs_blockstore::BlockHash;
use chordfs_chord::{Host, Membership};
use chordfs_fs_layer::{Link, Name, Publication, Registry, Version};

use crate::{
    error::{Error, ErrorKind, Result},
    home::{Home, entry_points::name_in_link},
    session::{Session, resolve::Resolver},
    upkeep::leases::Leases,
};

pub struct HomeRegistry<'a> {
    pub home: &'a Home,
    pub session: &'a Session,
    pub ring: &'a Membership,
}

impl HomeRegistry<'_> {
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
    type Kept = Leases;

    async fn has(&self, key: String) -> bool {
        self.home.run(move |home| home.has_publication(&key)).await
    }

    async fn versions_of(&self, name: &Name) -> Result<Vec<Publication>> {
        let name = name.clone();
        self.home.run(move |home| home.versions_of(&name)).await
    }

    async fn save(&self, publication: Publication) -> Result<()> {
        self.home.run(move |home| home.save_publication(publication)).await
    }

    async fn remove(&self, publications: Vec<Publication>) -> Result<()> {
        self.home
            .run(move |home| publications.iter().try_for_each(|own| home.remove_publication(own)))
            .await
    }

    async fn kept(&self) -> Result<Leases> {
        Leases::load(self.home, self.ring).await
    }

    async fn has_node(&self) -> bool {
        self.home.has_running_node().await
    }

    async fn turn_to_sign(&self) -> impl Send {
        self.home.turn_to_sign().await
    }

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
