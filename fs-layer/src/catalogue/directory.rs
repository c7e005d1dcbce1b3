//! Keeping the ring's [directory](crate::index::directory) in step with the catalogue.

use super::{Catalogue, Series, publication::series_of};
use crate::{DirectoryEntry, Error, Files, Name, SearchKey};

/// Makes a member's proof for the directory. It is given the proof that is there now, and may return that one.
pub type Sponsor<'a> = &'a (dyn Fn(Option<&[u8]>) -> Vec<u8> + Sync);

impl Catalogue {
    /// Lists the newest version of `name` if its settings say so, and otherwise ends an earlier listing. A name
    /// that has never been listed costs no request.
    pub async fn update_directory(
        &self,
        files: &Files,
        name: &Name,
        sponsor: Sponsor<'_>,
    ) -> Result<(), Error> {
        self.update_entry(files, &self.series(&series_of(Some(name), &[])).await?, sponsor).await
    }

    /// Does the same for every name, which also puts back what the ring has lost.
    pub async fn update_whole_directory(
        &self,
        files: &Files,
        sponsor: Sponsor<'_>,
    ) -> Result<(), Error> {
        for series in self.view().await?.0.values() {
            self.update_entry(files, series, sponsor).await?;
        }
        Ok(())
    }

    async fn update_entry(
        &self,
        files: &Files,
        series: &Series,
        sponsor: Sponsor<'_>,
    ) -> Result<(), Error> {
        let mut listed =
            series.entries.iter().map(|entry| &entry.publication).filter(|own| own.is_listed);
        let Some(name) = listed
            .find_map(|own| own.name())
            .filter(|name| name.publisher == self.author.peer_id())
        else {
            return Ok(());
        };
        let key = SearchKey::of(&self.ring);
        let slot = files.slot_of(&key, name).await?;
        let present = slot.as_ref().and_then(|slot| slot.entry.as_ref());
        let is_listed = series.settings().is_some_and(|settings| settings.is_listed);
        let wanted = series.newest().filter(|_| is_listed).map(|own| DirectoryEntry {
            name: name.clone(),
            key: own.link.key,
            file_name: own.link.file_name.clone(),
            is_executable: own.link.is_executable,
            version: own.version.unwrap_or_default(),
            time: own.leased_at.unwrap_or_default(),
            bytes: own.bytes,
            sponsor: sponsor(present.map(|entry| &entry.sponsor[..])),
        });
        // Another home has listed a version that this one has yet to hear of.
        let is_behind = present.map(|entry| entry.version) > series.versions().max();
        if is_behind || present == wanted.as_ref() {
            return Ok(());
        }
        let (files, lease) = self.lasting(files);
        files.put_slot(&key, (&self.author, name), (slot, wanted), (self.ledger.now(), lease)).await
    }
}
