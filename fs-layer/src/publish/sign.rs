//! The signed records of a publication: the next version of its name, and its keywords.

use chordfs_blockstore::{Identity, Membership, Record};

use super::{publication::Publication, registry::Registry};
use crate::{Error, Files, Listing, Name, Pointer, Root, SearchKey, Secret, Version, Words};

/// What a name is to lead to next.
#[derive(Debug)]
pub enum NextVersion<'a> {
    /// Content that has just been stored.
    New(Root),
    /// The content of a version that the name has had before.
    Again {
        /// That version.
        earlier: &'a Version,
        /// The version that the name has now.
        newest: &'a Version,
    },
}

impl Publication {
    /// Signs the `next` version of `name`, and makes this publication that version. Returns the
    /// records, which must be renewed along with the content.
    pub async fn sign(
        &mut self,
        files: &Files,
        registry: &impl Registry,
        author: &Identity,
        name: &Name,
        next: NextVersion<'_>,
    ) -> Result<Vec<Record>, Error> {
        let _turn = registry.turn_to_sign().await;
        let (version, records) = match next {
            NextVersion::New(root) => {
                self.link.key = root.key.map(|_| name.key(&Secret::of(author)));
                let seen = registry.seen_version(name).await;
                files.publish_version(author, &name.label, root, seen, self.lease).await?
            }
            NextVersion::Again { earlier, newest } => {
                files
                    .restore_version(author, &name.label, earlier, newest.clone(), self.lease)
                    .await?
            }
        };
        registry.note_seen(name, &version).await;
        self.version = Some(version.number());
        self.link.pointer = Pointer::Name(name.clone());
        let mut records = Vec::from(records);
        if self.has_parity {
            // The new version is already published, so the publication must be saved and renewed
            // even if the spare records fail.
            match files.publish_spares(author, &name.label, &version, self.lease).await {
                Ok(spares) => records.extend(spares),
                Err(error) => tracing::warn!("the name has no spare records: {error}"),
            }
        }
        Ok(records)
    }

    /// Lists this publication under its keywords. Returns the records, and the words that are too
    /// common to take another entry.
    pub async fn index(
        &self,
        files: &Files,
        author: &Identity,
        ring: &Membership,
    ) -> Result<(Vec<Record>, Vec<String>), Error> {
        if self.keywords.is_empty() {
            return Ok(Default::default());
        }
        let listing = Listing {
            id: self.id,
            file_name: self.link.file_name.clone(),
            version: self.name().cloned().zip(self.version),
            size: self.bytes,
            is_executable: self.link.is_executable,
        };
        let words = Words::new(&self.keywords)
            .map_err(|_| Error::Malformed("its keywords are not valid"))?;
        files.index(author, &SearchKey::of(ring), listing, &words, self.lease).await
    }
}
