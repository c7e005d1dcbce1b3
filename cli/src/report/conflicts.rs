//! Telling a publisher that two homes gave different content the same version number.

use std::collections::BTreeMap;

use chordfs_fs_layer::{Printable, Publication};

/// One message for each version number among `conflicts`.
pub fn describe<'a>(conflicts: impl IntoIterator<Item = &'a Publication>) -> Vec<String> {
    let mut by_title = BTreeMap::<_, Vec<_>>::new();
    conflicts
        .into_iter()
        .for_each(|own| by_title.entry(own.title()).or_default().push(own.id.to_string()));
    let describe = |(title, mut ids): (String, Vec<String>)| {
        ids.sort();
        ids.dedup();
        format!(
            "`{}` was published with different content by homes that could not see each other, and readers get only one \
             of them. All are kept until you choose: give `chordfs unpublish` the id that you do not want, among {}.",
            Printable(title.as_bytes()),
            ids.join(" and ")
        )
    };
    by_title.into_iter().map(describe).collect()
}
