//! Reading without writing a file: opening content, counting copies and searching.

use std::ops::Deref;

use chordfs_blockstore::{Lease, Unproven};
use chordfs_fs_layer::{
    Error as FileError, Files, Health, Link, Listing, Pointer, SearchKey, Target, Tree, TreeNode,
    Words,
};

use super::Client;
use crate::{
    Opened,
    error::{Error, Result},
    home::{Home, entry_points::name_in_link},
    session::{Session, resolve::Resolver},
    upkeep::leases::Leases,
};

/// An open connection to a ring, and the [`Resolver`] that reads through it.
///
/// ```no_run
/// # async fn example(client: chordfs::Client, target: chordfs::Target) -> chordfs::Result<()> {
/// use futures::TryStreamExt;
///
/// let reader = client.reader(&target).await?;
/// let opened = reader.follow_tree(&target).await?;
/// let file = opened.node.into_file()?;
/// let start: Vec<_> = opened.tree.read(&file, 0..1000, 1).try_collect().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Reader {
    resolver: Resolver,
    pub(super) session: Session,
}

/// What a search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SearchResults {
    /// The publications that have all of the words, in order of file name.
    pub hits: Vec<SearchHit>,
    /// Whether there may be more hits, because every one of the words is too common to list in
    /// full.
    pub is_cut: bool,
}

/// One publication that a search found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SearchHit {
    /// The publisher's description of the publication.
    pub listing: Listing,
    /// The link to the publication.
    pub link: Link,
}

impl Deref for Reader {
    type Target = Resolver;

    fn deref(&self) -> &Resolver {
        &self.resolver
    }
}

impl Client {
    /// Connects to the ring that `target` is in, for any number of reads.
    pub async fn reader(&self, target: &Target) -> Result<Reader> {
        let session = self.session_to_read(Some(target)).await?;
        let session = session.with_patience(&self.home, self.patience).await?;
        let resolver = Resolver::for_owner(&session.files, &self.home);
        Ok(Reader { resolver, session })
    }

    /// Counts the copies of every block of `target` on live hosts.
    pub async fn check(&self, target: &Target) -> Result<Health> {
        super::check_is_in_ring(target)?;
        let reader = self.reader(target).await?;
        assess(&reader, target, None).await
    }

    /// Like [`check`](Self::check), but fetches every copy, and counts only those that arrive whole. Also returns the peer
    /// ids of the hosts that claimed a copy and did not send it.
    pub async fn verify_copies(&self, target: &Target) -> Result<(Health, Vec<String>)> {
        super::check_is_in_ring(target)?;
        let (reader, unproven) = (self.reader(target).await?, Unproven::default());
        let files = Files::new(reader.files().client().verifying(&unproven));
        let health = assess(&Resolver::for_owner(&files, &self.home), target, None).await?;
        Ok((health, unproven.hosts().iter().map(ToString::to_string).collect()))
    }

    /// Like [`check`](Self::check), but first rebuilds lost blocks from parity and stores them
    /// again under this home's lease. Repairing encrypted content does not need its key.
    pub async fn repair(&self, target: &Target) -> Result<Health> {
        let linked = target.link.as_ref().map(|link| link.ring);
        let ring = self.home.run(Home::membership).await?;
        let ring = ring
            .filter(|ring| linked.is_none_or(|tag| tag == ring.tag()))
            .ok_or(Error::NotMember)?;
        let (session, _) = self.member_session().await?;
        let leases = Leases::load(&self.home, &ring).await?;
        let id =
            Resolver::for_owner(&session.files, &self.home).root(target).await?.map(|root| root.id);
        let own =
            leases.wanted.iter().filter_map(|(series, ids)| Some((&series[..], *ids.get(&id?)?)));
        let (series, terms) =
            own.max_by_key(|(_, terms)| terms.lease).unwrap_or(("", Lease::YEAR.into()));
        let files = Files::new(
            session.files.client().on_behalf_of(leases.ledger.lessee_for(series, terms).await?),
        );
        let health =
            assess(&Resolver::for_owner(&files, &self.home), target, Some(terms.lease)).await;
        session.close().await;
        health
    }

    /// Finds what was published under all of `words`. Only members can search.
    pub async fn search(&self, words: &[String]) -> Result<SearchResults> {
        let words = Words::new(words)?;
        let (session, group) = self.member_session().await?;
        let found = session.files.search(&SearchKey::of(group.ring()), &words).await?;
        let mut hits = Vec::new();
        for listing in found.listings {
            let mut link = Link {
                pointer: Pointer::Id(listing.id),
                key: None,
                file_name: listing.file_name.clone(),
                is_executable: listing.is_executable,
                ring: group.ring().tag(),
                addrs: Vec::new(),
            };
            name_in_link(&mut link, &session.hosts_for(&self.home, listing.id).await?);
            hits.push(SearchHit { listing, link });
        }
        Ok(SearchResults { hits, is_cut: found.is_cut })
    }
}

/// Counts the copies of `target`. If `lease` is given, it first rebuilds lost blocks and stores
/// them under that lease.
async fn assess(resolver: &Resolver, target: &Target, lease: Option<Lease>) -> Result<Health> {
    let run = async |tree: Tree, part: Option<TreeNode>| match lease {
        Some(lease) => tree.repair(part.as_ref(), lease).await,
        None => tree.check(part.as_ref()).await,
    };
    // Start from the root without opening the tree, because the blocks of a whole tree can be
    // counted without its encryption key.
    if let Some(root) = resolver.root(target).await?
        && target.path.is_empty()
    {
        match run(resolver.files().tree(root), None).await {
            // Bare hex that is not found as an id may still be a checksum, which is tried below.
            Err(FileError::NotFound(_)) => {}
            health => return Ok(health?),
        }
    }
    let Opened { tree, node, .. } = resolver.open_tree(target).await?;
    Ok(run(tree, Some(node)).await?)
}
