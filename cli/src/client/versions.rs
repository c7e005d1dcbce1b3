//! The versions of this home's own names: signing the next, and choosing those that stay.

use std::collections::BTreeSet;

use chordfs_blockstore::{Identity, Record};
use chordfs_fs_layer::{Files, Name, Pointer, Root, Secret, Version};

use crate::{
    error::{ErrorKind, Result},
    home::{Home, Publication},
    session::resolve::Resolver,
    text::report,
};

/// What a name is to lead to next.
pub enum Next<'a> {
    New(Root),
    /// The content of an `earlier` version again, after `newest`.
    Again {
        earlier: &'a Version,
        newest: &'a Version,
    },
}

/// The newest version of `name` that the ring has or the home has seen.
pub async fn newest_version(files: &Files, home: &Home, name: &Name) -> Result<Option<Version>> {
    let head = match Resolver::for_owner(files, home).version(name, None).await {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        found => Some(found?),
    };
    // The hosts of the name's own record may be away, and those of its numbered ones not.
    Ok(files.last_in_sequence(name, head).await?)
}

/// Signs the `next` version of `name`, and points `publication` at that. Returns the records to renew.
pub async fn sign(
    files: &Files,
    home: &Home,
    author: &Identity,
    name: &Name,
    next: Next<'_>,
    publication: &mut Publication,
) -> Result<Vec<Record>> {
    let (resolver, lease) = (Resolver::for_owner(files, home), publication.lease);
    let _turn = home.turn_to_sign().await;
    let (version, records) = match next {
        Next::New(root) => {
            publication.link.key = root.key.map(|_| name.key(&Secret::of(author)));
            files
                .publish_version(author, &name.label, root, resolver.seen(name).await, lease)
                .await?
        }
        Next::Again { earlier, newest } => {
            files.restore_version(author, &name.label, earlier, newest.clone(), lease).await?
        }
    };
    resolver.remember(name, &version).await;
    publication.version = Some(version.number());
    publication.link.pointer = Pointer::Name(name.clone());
    let mut records = Vec::from(records);
    if publication.has_parity {
        // The name has moved on, so the publication must be saved and renewed whatever fails.
        match files.publish_spares(author, &name.label, &version, lease).await {
            Ok(spares) => records.extend(spares),
            Err(error) => tracing::warn!("the name has no spare records: {}", report(&error)),
        }
    }
    Ok(records)
}

/// Those of a name's `versions`, given oldest first, that its `keep` lets go.
///
/// The newest N versions stay, and so do the newest N different contents that are not empty. A job
/// that repeats itself or fails therefore pushes no real history out.
pub fn no_longer_kept(mut versions: Vec<Publication>) -> Vec<Publication> {
    let Some(keep) = versions.last().and_then(|newest| newest.keep) else { return Vec::new() };
    let (keep, mut contents) = (keep.get() as usize, BTreeSet::new());
    versions.reverse();
    let is_let_go = |(age, own): &(usize, Publication)| {
        let counts = !own.is_empty() && contents.len() < keep && contents.insert(own.id);
        !counts && *age >= keep
    };
    versions.into_iter().enumerate().filter(is_let_go).map(|(_, own)| own).collect()
}
