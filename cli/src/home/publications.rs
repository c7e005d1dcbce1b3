//! `publications/`: what this home has published.

use chordfs_blockstore::Record;
use chordfs_fs_layer::{Name, Pointer, Publication, publication::file_stem};

use super::{Home, files::sound};
use crate::{compat, error::Result};

impl Home {
    pub(crate) fn publications(&self) -> Result<Vec<Publication>> {
        self.read_sound("publications")
    }

    /// The versions of `name`, the oldest first.
    pub(crate) fn versions_of(&self, name: &Name) -> Result<Vec<Publication>> {
        let start = file_stem(&Pointer::Name(name.clone()), None);
        let mut versions: Vec<Publication> = sound(self.read_some("publications", &start)?);
        versions.sort_by_key(|own| own.version);
        Ok(versions)
    }

    pub(crate) fn has_publication(&self, key: &str) -> bool {
        self.path.join(format!("publications/{key}.json")).exists()
    }

    /// Saves `publication`. If it is saved already, it keeps its parity, and also keeps its
    /// keywords unless new keywords are given.
    pub(crate) fn save_publication(&self, mut publication: Publication) -> Result<()> {
        let key = publication.key();
        let name = format!("publications/{key}.json");
        if let Ok(Some(Publication { keywords, has_parity, .. })) = self.read_json(&name) {
            publication.has_parity |= has_parity;
            if publication.keywords.is_empty() {
                publication.keywords = keywords;
            }
        }
        self.write_json(&name, &publication)
    }

    /// The records that an earlier release saved beside the publication `key`.
    pub(crate) fn old_records(&self, key: &str) -> impl Iterator<Item = Record> + use<> {
        compat::read_records(&self.path.join(compat::records_file(key)))
    }

    pub(crate) fn remove_publication(&self, publication: &Publication) -> Result<()> {
        self.remove(&format!("publications/{}.json", publication.key()))?;
        self.remove_old_records(&publication.key())
    }

    pub(crate) fn remove_old_records(&self, key: &str) -> Result<()> {
        self.remove(&compat::records_file(key))
    }
}
