//! Making content that is in the ring a publication: claiming its numbers, taking its full lease,
//! and signing its name.

use chordfs_blockstore::Record;

use super::registry::{Registry, Step};
use crate::{
    Catalogue, CatalogueEntry, Details, Draft, EntryState, Error, Files, LeaseSet, Name,
    NextVersion, Publication, Published, Version,
    catalogue::Floor,
    index::{
        tail::Fields,
        versions::{MAX_RACES, NUMBERS_TAKEN},
    },
};

/// Who publishes, and where.
#[derive(Debug)]
pub struct Publisher<'a, R> {
    /// The ring's files.
    pub files: &'a Files,
    /// The home.
    pub registry: &'a R,
    /// The catalogue of the key that publishes.
    pub catalogue: &'a Catalogue,
}

/// An upload that has stored all its blocks.
pub(super) type Upload<'a> = (&'a Draft, &'a mut Published);

/// What a name is to lead to, and the message for that version.
pub(super) type Signing<'a> = (NextVersion<'a>, Option<&'a str>);

/// A publication whose entry is live.
pub(super) struct Committed {
    pub publication: Publication,
    /// The keywords that are too common to take another entry, or why indexing has failed.
    pub indexed: Result<Vec<String>, Error>,
}

impl<R: Registry> Publisher<'_, R> {
    /// Makes the content of `publication`, which the ring has, the `next` version of its name.
    /// Returns the number of that version.
    pub async fn republish(
        &self,
        publication: Publication,
        next: NextVersion<'_>,
        message: &str,
    ) -> Result<u64, R::Error> {
        let floor = self.floor_of(publication.name()).await?;
        let Committed { publication, indexed } =
            self.commit(publication, floor, (next, Some(message)), None).await?;
        if let Err(error) = indexed {
            tracing::warn!("its keywords still name another version: {error}");
        }
        Ok(publication.version.unwrap_or_default())
    }

    /// The numbers that the head of `name` shows to be taken.
    pub(super) async fn floor_of(&self, name: Option<&Name>) -> Result<Floor, Error> {
        let Some(name) = name else { return Ok(Floor::default()) };
        let head = self.files.last_version(name, self.registry.seen_version(name).await).await?;
        let floor =
            |head: Version| Floor { version: head.number(), serial: head.serial().unwrap_or(0) };
        Ok(head.map(floor).unwrap_or_default())
    }

    pub(super) async fn commit(
        &self,
        publication: Publication,
        mut floor: Floor,
        next: Signing<'_>,
        mut upload: Option<Upload<'_>>,
    ) -> Result<Committed, R::Error> {
        let Self { files, registry, catalogue } = *self;
        for _ in 0..MAX_RACES {
            let unnumbered = Publication { version: None, ..publication.clone() };
            let claim = catalogue.claim(files, unnumbered, floor).await?;
            registry.reached(Step::Claimed).await;
            let (mut lease_set, mut taken) = self.lease_claim(&claim, upload.as_mut()).await?;
            if taken.is_err() && lease_set.is_forgotten().await {
                (lease_set, taken) = self.lease_claim(&claim, upload.as_mut()).await?;
            }
            let files = &Files::new(files.client.on_behalf_of(lease_set.lessee()));
            let failure = match taken {
                Ok(true) => match self.sign(files, &claim, next).await {
                    Ok(Some(records)) => {
                        return Ok(self.complete(files, claim, &lease_set, records).await?);
                    }
                    Ok(None) => None,
                    // If the name may have moved on, the claim and its leases must stay.
                    Err(error) if !leads_elsewhere(files, &publication).await => {
                        return Err(error.into());
                    }
                    Err(error) => Some(error),
                },
                Ok(false) => None,
                Err(error) => Some(error),
            };
            floor.version = claim.publication.version.unwrap_or_default();
            lease_set.abandon().await?;
            catalogue.abandon(files, claim).await?;
            failure.map_or(Ok(()), Err)?;
        }
        Err(NUMBERS_TAKEN.into())
    }

    /// Begins the lease set of `claim`, and returns it with the outcome of [`take_leases`](Self::take_leases).
    async fn lease_claim(
        &self,
        claim: &CatalogueEntry,
        upload: Option<&mut Upload<'_>>,
    ) -> Result<(LeaseSet, Result<bool, Error>), Error> {
        let (ledger, id) = (self.catalogue.ledger(), claim.publication.id);
        let lease_set = ledger.begin_claim(&claim.series(), id, claim.serial).await?;
        self.registry.reached(Step::Begun).await;
        let files = &Files::new(self.files.client.on_behalf_of(lease_set.lessee()));
        let taken = self.take_leases(files, claim, &lease_set, upload).await;
        Ok((lease_set, taken))
    }

    /// Lists the items and leases them in the claim's generation. This comes before the signing, so
    /// that the name never leads to content that a release could take away. Returns false if the
    /// claim has been given up meanwhile.
    async fn take_leases(
        &self,
        files: &Files,
        claim: &CatalogueEntry,
        lease_set: &LeaseSet,
        upload: Option<&mut Upload<'_>>,
    ) -> Result<bool, Error> {
        let Publication { id, lease, .. } = claim.publication;
        let Some((draft, stored)) = upload else {
            let series = self.catalogue.series(&claim.series()).await?;
            if !self.catalogue.list(files, &series, id, true).await? {
                return Err(Error::Incomplete(id));
            }
            let is_filed = lease_set.file_unless_given_up(lease).await?;
            return lease_set.renew(files, lease).await.map(|()| is_filed);
        };
        lease_set.add_draft(draft).await?;
        self.registry.reached(Step::Listed).await;
        draft.commit(files, stored).await?;
        self.registry.reached(Step::Leased).await;
        let is_filed = lease_set.file_unless_given_up(lease).await?;
        self.registry.reached(Step::Filed).await;
        Ok(is_filed)
    }

    /// Signs the claimed version, and returns the records that must be renewed with its content.
    /// Returns `None` if a home that does not know the catalogue has taken the number.
    async fn sign(
        &self,
        files: &Files,
        claim: &CatalogueEntry,
        (next, message): Signing<'_>,
    ) -> Result<Option<Vec<Record>>, Error> {
        let (own, author) = (&claim.publication, &self.catalogue.author);
        let Some((name, number)) = own.name().zip(own.version) else { return Ok(Some(Vec::new())) };
        let message =
            message.map(|text| text[..text.floor_char_boundary(Details::MAX_MESSAGE_LEN)].into());
        let details =
            Details { time: own.leased_at.unwrap_or_default(), bytes: own.bytes, message };
        let fields = Fields { serial: claim.serial, times: own.times, details };
        let signed = name.sign(author, number, next, Some(&fields));
        if !files.put_numbered(name, &signed, own.lease).await? {
            return Ok(None);
        }
        let (lasting, ten_years) = self.catalogue.lasting(files);
        lasting.put_head(&signed, ten_years.max(own.lease)).await?;
        self.registry.note_seen(name, &signed.version).await;
        let mut records = vec![signed.version.record().clone(), signed.numbered];
        if own.has_parity {
            // The version is published by now, so it must be renewed even if its spares fail.
            match files.publish_spares(author, &name.label, &signed.version, own.lease).await {
                Ok(spares) => records.extend(spares),
                Err(error) => tracing::warn!("the name has no spare records: {error}"),
            }
        }
        self.registry.reached(Step::Signed).await;
        Ok(Some(records))
    }

    async fn complete(
        &self,
        files: &Files,
        claim: CatalogueEntry,
        lease_set: &LeaseSet,
        mut records: Vec<Record>,
    ) -> Result<Committed, Error> {
        let (catalogue, publication) = (self.catalogue, claim.publication.clone());
        // The name has moved on by now, so a failure to index must not keep the entry from
        // becoming live. It is reported at the end.
        let indexed = publication.index(files, &catalogue.author, &catalogue.ring).await;
        records.extend(indexed.iter().flat_map(|(listed, _)| listed).cloned());
        lease_set.add_records(&records).await?;
        lease_set.note_listed().await?;
        self.registry.reached(Step::Indexed).await;
        catalogue.push(files, catalogue.mark(vec![claim], EntryState::Live).await?).await?;
        self.registry.reached(Step::Saved).await;
        Ok(Committed { publication, indexed: indexed.map(|(_, full)| full) })
    }
}

/// Whether it is certain that a version which failed has not moved the name on to `publication`.
async fn leads_elsewhere(files: &Files, publication: &Publication) -> bool {
    let Some(name) = publication.name() else { return true };
    let newest = files.last_version(name, None).await;
    newest.is_ok_and(|newest| newest.is_none_or(|newest| newest.root(None).id != publication.id))
}
