//! Who stands behind each listed name, and whether a label still means the same publisher.

use std::collections::{BTreeMap, BTreeSet};

use chordfs_chord::{
    Identity, PeerId, encode,
    group::{Enrolled, Group, MemberId, Roster},
};
use chordfs_fs_layer::{Catalogue, DirectoryEntry, Files, Link, Name, Pointer, SearchKey};

use crate::{
    error::Result,
    home::{Home, labels::folded},
};

/// A name that a member has listed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListedName {
    /// The label of the member. It may be any text.
    pub label: Option<String>,
    /// The id of the member.
    pub member_id: String,
    /// Whether that label stands for this name's publisher in this home.
    pub standing: LabelStanding,
    /// The name.
    pub name: Name,
    /// Its link, with its key if it is encrypted.
    pub link: Link,
    /// The number of its newest version.
    pub version: u64,
    /// When that version was published, in Unix seconds.
    pub time: u64,
    /// The size of that version.
    pub bytes: u64,
}

/// How a member's label relates to a publisher key. Anyone can take any label, so a home remembers the key that
/// it first saw under each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LabelStanding {
    /// The label means this key.
    Known,
    /// The label has meant another key.
    Changed,
    /// The member has no label, or has one that others had too when this home first looked.
    Unclear,
}

/// Reads the names that present members have listed. Their links have no addresses yet.
pub async fn listed_names(home: &Home, files: &Files, group: &Group) -> Result<Vec<ListedName>> {
    let (entries, roster) = (files.directory(&SearchKey::of(group.ring())).await?, group.roster());
    let with_member = |entry: DirectoryEntry| {
        Some((sponsor_in(&roster, &entry.sponsor, entry.name.publisher)?, entry))
    };
    let entries: Vec<_> = entries.into_iter().filter_map(with_member).collect();
    let label_of = |member: &Enrolled| member.label.as_deref().map(folded);
    let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
    for (member, entry) in &entries {
        label_of(member).map(|label| keys.entry(label).or_default().insert(entry.name.publisher));
    }
    let is_unique = |label: &String| {
        roster.members().filter(|own| label_of(own).as_ref() == Some(label)).count() == 1
    };
    let clear = keys.into_iter().filter(|(label, keys)| keys.len() == 1 && is_unique(label));
    let clear: Vec<_> = clear.filter_map(|(label, keys)| Some((label, *keys.first()?))).collect();
    let meant = home.run(|home| home.remember_labels(clear)).await?;
    let describe = |(member, entry): (&Enrolled, DirectoryEntry)| ListedName {
        standing: match label_of(member).and_then(|label| meant.get(&label)) {
            Some(key) if *key == entry.name.publisher.to_string() => LabelStanding::Known,
            Some(_) => LabelStanding::Changed,
            None => LabelStanding::Unclear,
        },
        label: member.label.clone(),
        member_id: member.id.to_string(),
        link: Link {
            pointer: Pointer::Name(entry.name.clone()),
            key: entry.key,
            file_name: entry.file_name,
            is_executable: entry.is_executable,
            ring: group.ring().tag(),
            addrs: Vec::new(),
        },
        name: entry.name,
        version: entry.version,
        time: entry.time,
        bytes: entry.bytes,
    };
    let mut names: Vec<_> = entries.into_iter().map(describe).collect();
    names.sort_by_cached_key(|own| {
        (own.label.as_deref().map(folded), own.name.label.as_str().to_owned())
    });
    Ok(names)
}

/// Brings the directory in step with `catalogue`, for one `name` or for all.
pub async fn update(
    home: &Home,
    files: &Files,
    group: &Group,
    catalogue: &Catalogue,
    name: Option<&Name>,
) -> Result<()> {
    let (member, roster) = (home.run(Home::member_key).await?, group.roster());
    let publisher = catalogue.author().peer_id();
    // The member who has listed a name stays its sponsor when a build job or a second machine publishes it.
    let sponsor = |present: Option<&[u8]>| match present {
        Some(proof) if sponsor_in(&roster, proof, publisher).is_some() => proof.into(),
        _ => proof_by(&member, publisher),
    };
    Ok(match name {
        Some(name) => catalogue.update_directory(files, name, &sponsor).await,
        None => catalogue.update_whole_directory(files, &sponsor).await,
    }?)
}

fn claim(publisher: PeerId) -> Vec<u8> {
    encode(&("chordfs directory sponsor v1", publisher))
}

fn proof_by(member: &Identity, publisher: PeerId) -> Vec<u8> {
    encode(&(MemberId::of(member), &member.sign(&claim(publisher))[..]))
}

/// The member who has signed `proof`, perhaps with a key that it has replaced since.
fn sponsor_in<'a>(roster: &'a Roster, proof: &[u8], publisher: PeerId) -> Option<&'a Enrolled> {
    let (signer, signature): (MemberId, Vec<u8>) = postcard::from_bytes(proof).ok()?;
    signer.has_signed(&claim(publisher), &signature).then_some(())?;
    roster.members().find(|member| roster.origin_of(member.id).0 == roster.origin_of(signer).0)
}
