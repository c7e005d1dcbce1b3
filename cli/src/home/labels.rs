//! `labels.json`: the publisher key that each member's label meant when this home first saw it.

use std::collections::BTreeMap;

use chordfs_chord::PeerId;

use super::Home;
use crate::error::Result;

const FILE: &str = "labels.json";
/// Members can keep changing their labels, which must not grow the file for ever.
const MAX_LABELS: usize = 10_000;

/// The form in which labels are compared.
pub fn folded(label: &str) -> String {
    label.trim().to_lowercase()
}

impl Home {
    /// Remembers those of the `seen` labels that are new. Returns all labels with their keys.
    pub(crate) fn remember_labels(
        &self,
        mut seen: Vec<(String, PeerId)>,
    ) -> Result<BTreeMap<String, String>> {
        let _lock = self.lock_for_editing()?;
        let mut known: BTreeMap<String, String> = self.read_json(FILE)?.unwrap_or_default();
        seen.retain(|(label, _)| !known.contains_key(label));
        seen.truncate(MAX_LABELS.saturating_sub(known.len()));
        if !seen.is_empty() {
            known.extend(seen.into_iter().map(|(label, key)| (label, key.to_string())));
            self.write_json(FILE, &known)?;
        }
        Ok(known)
    }

    /// Returns whether the label was known.
    pub(crate) fn forget_label(&self, label: &str) -> Result<bool> {
        let _lock = self.lock_for_editing()?;
        let mut known: BTreeMap<String, String> = self.read_json(FILE)?.unwrap_or_default();
        let was_known = known.remove(&folded(label)).is_some();
        self.write_json(FILE, &known).map(|()| was_known)
    }
}
