//! `catalogue/`: the home's copy of what its publisher key has published. `publications/` is where
//! earlier releases listed that, and it empties as its files move into the catalogue.

use std::path::PathBuf;

use chordfs_blockstore::Record;
use chordfs_chord::Membership;
use chordfs_fs_layer::{Catalogue, Publication, View};

use super::Home;
use crate::{
    compat::{self, PublicationFile},
    error::Result,
};

impl Home {
    /// The catalogue of the home's publisher key, which is created if the home has none.
    pub(crate) fn catalogue(&self, ring: Membership) -> Result<Catalogue> {
        Ok(Catalogue::new(self.catalogue_folder(), self.publisher()?, ring, self.ledger()?))
    }

    /// Like [`catalogue`](Self::catalogue), but `None` for a home that has never been a publisher.
    pub(crate) fn catalogue_if_any(&self, ring: Membership) -> Result<Option<Catalogue>> {
        let is_publisher = self.publisher_if_any()?.is_some()
            || self.catalogue_folder().exists()
            || !self.old_publications()?.is_empty();
        is_publisher.then(|| self.catalogue(ring)).transpose()
    }

    /// The entries of the home's copy of the catalogue.
    pub(crate) fn view(&self) -> Result<View> {
        Ok(Catalogue::view_in(&self.catalogue_folder())?)
    }

    /// All that is published, as far as this home knows.
    pub(crate) fn publications(&self) -> Result<Vec<Publication>> {
        self.publications_in(&self.view()?)
    }

    /// Like [`publications`](Self::publications), for a caller that has read the `view`.
    pub(crate) fn publications_in(&self, view: &View) -> Result<Vec<Publication>> {
        let old = self.old_publications()?.into_iter().filter(|own| !view.knows(own));
        Ok(view.publications().into_iter().chain(old).collect())
    }

    /// The publications of earlier releases whose move into the catalogue is not finished.
    pub(crate) fn old_publications(&self) -> Result<Vec<Publication>> {
        Ok(self
            .read_sound::<PublicationFile>("publications")?
            .into_iter()
            .map(Into::into)
            .collect())
    }

    /// The records that release 0.1 saved beside `publication`, or `None` if it saved none.
    pub(crate) fn old_records(
        &self,
        publication: &Publication,
    ) -> Option<impl Iterator<Item = Record> + use<>> {
        let path = self.path.join(compat::file_of(publication, "records"));
        path.exists().then(|| compat::read_records(&path))
    }

    pub(crate) fn remove_old_publication(&self, publication: &Publication) -> Result<()> {
        // The records go first, because nothing would lead to them once the other file is gone.
        ["records", "json"]
            .iter()
            .try_for_each(|kind| self.remove(&compat::file_of(publication, kind)))
    }

    fn catalogue_folder(&self) -> PathBuf {
        self.path.join("catalogue")
    }
}
