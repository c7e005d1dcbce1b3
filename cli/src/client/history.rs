//! The versions of a name, and who mirrors it.

use std::collections::BTreeSet;

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{Details, EntryState, Name, Subject, Target, Version};
use serde::Serialize;

use super::{Client, members::Assembly};
use crate::{
    error::Result,
    home::Home,
    protocol::describe::{self, MirrorState},
    session::resolve::full_name,
    text::{invalid, report},
};

/// The versions of a name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct History {
    /// The name, with its publisher.
    pub name: Name,
    /// The versions that the ring still has.
    pub versions: Vec<Version>,
    /// What is known of each of `versions`, in the same order.
    pub entries: Vec<HistoryEntry>,
    /// The mirrors on the hosts that answer now. `None` unless this home publishes the name.
    pub mirrors: Option<Vec<MirrorSeen>>,
}

/// One version, for people to read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// Its number.
    pub version: u64,
    /// The id of its content.
    pub id: BlockHash,
    /// `None` if release 0.1 or 0.2 published it, or if it is encrypted and the key is missing.
    pub details: Option<Details>,
    /// Whether it is no longer kept, so that hosts may drop it. Only a home with the publisher key knows that.
    pub is_withdrawn: bool,
}

/// One host's mirror of a name.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MirrorSeen {
    /// The label of the host's member. It may be any text.
    pub label: Option<String>,
    /// The host's peer id.
    pub host: String,
    /// The version that it holds. `None` while it fetches its first.
    pub version: Option<u64>,
    /// Whether it mirrors all of the content, and not a part.
    pub is_whole: bool,
}

impl Client {
    /// Lists the versions of the name in `target`.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`](crate::Error::InvalidArgument) if `target` is not a name.
    pub async fn history(&self, target: &Target) -> Result<History> {
        let Subject::Name { publisher, label, .. } = &target.subject else {
            return Err(invalid("only a name has a history"));
        };
        let name = full_name(&self.home, *publisher, label).await?;
        let reader = self.reader(target).await?;
        let newest = reader.version(&name, None).await?;
        let versions = reader.files().history(&name, newest).await?;
        let own_key = reader.own_key(&name).await?;
        let key = target.link.as_ref().and_then(|link| link.key).or(own_key);
        drop(reader);
        let (mut withdrawn, mut mirrors) = (BTreeSet::new(), None);
        if own_key.is_some() {
            match self.as_publisher_sees(&name).await {
                Ok(seen) => (withdrawn, mirrors) = (seen.0, Some(seen.1)),
                Err(error) => tracing::debug!(error = report(&error), "cannot ask as a member"),
            }
        }
        let describe = |own: &Version| HistoryEntry {
            version: own.number(),
            id: own.root(None).id,
            details: own.details(key),
            is_withdrawn: withdrawn.contains(&own.number()),
        };
        Ok(History { entries: versions.iter().map(describe).collect(), name, versions, mirrors })
    }

    /// The numbers of the withdrawn versions of `name`, and its mirrors.
    async fn as_publisher_sees(&self, name: &Name) -> Result<(BTreeSet<u64>, Vec<MirrorSeen>)> {
        let Assembly { session, group, hosts } = self.assemble().await?;
        let ring = group.ring().clone();
        let catalogue = self.home.run(|home| home.catalogue(ring)).await?;
        catalogue.settings_of(&session.files, name).await?;
        let view = self.home.run(Home::view).await?;
        let numbers = |is_in: fn(EntryState) -> bool| {
            let own = view
                .entries()
                .filter(|entry| is_in(entry.state) && entry.publication.name() == Some(name));
            BTreeSet::from_iter(own.filter_map(|entry| entry.publication.version))
        };
        let withdrawn = &numbers(|state| state > EntryState::Live)
            - &numbers(|state| state == EntryState::Live);
        let (roster, mut mirrors) = (group.roster(), Vec::new());
        for (host, states) in
            hosts.iter().zip(describe::mirrors_at_all(session.ring(), &hosts, name).await)
        {
            let label = roster.owner_of(host.id()).and_then(|member| member.label.clone());
            mirrors.extend(states.into_iter().map(|MirrorState { version, is_whole }| {
                MirrorSeen { label: label.clone(), host: host.id().to_string(), version, is_whole }
            }));
        }
        mirrors.sort_by(|a, b| (&a.label, &a.host).cmp(&(&b.label, &b.host)));
        session.close().await;
        Ok((withdrawn, mirrors))
    }
}
