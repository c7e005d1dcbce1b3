//! A list of lines in the syntax of `.gitignore`, of which the last that matches decides.

use std::collections::HashMap;

use super::wildcard;

/// The most patterns, and bytes of them, that may apply in one folder. They are all held in memory.
pub(super) const MAX_PATTERNS: usize = 200_000;
pub(super) const MAX_PATTERN_BYTES: usize = 16 << 20;
pub(super) const TOO_MANY: &str = "the limit on patterns is 200,000, and 16 MiB in all";

/// An n-gram of a rule: four literal bytes that every path which matches the rule must contain.
type Gram = [u8; 4];

#[derive(Default)]
pub(super) struct Rules {
    rules: Vec<Rule>,
    /// Each rule is indexed under one of its grams, so that a path is tested against only a few
    /// rules.
    by_gram: HashMap<Gram, Vec<u32>>,
    without_gram: Vec<u32>,
}

#[derive(PartialEq)]
pub(super) struct Rule {
    pattern: Box<[u8]>,
    /// The `origin` that the caller passed to `add`, which identifies the rule's source line.
    pub origin: u32,
    pub is_negated: bool,
    is_for_folders: bool,
    /// Whether it is matched against the whole path, and not just the last name.
    is_anchored: bool,
}

impl Rules {
    /// Adds `line`, which has no line ending and is no comment.
    pub fn add(&mut self, line: &[u8], origin: usize) {
        let rule = Rule::parse(line, origin as u32);
        let mut of_same_line =
            self.rules.iter().rev().take_while(|other| other.origin == rule.origin).take(16);
        if rule.pattern.is_empty() || of_same_line.any(|other| *other == rule) {
            return;
        }
        let rarest = rule.grams().min_by_key(|gram| self.by_gram.get(gram).map_or(0, Vec::len));
        let list =
            rarest.map_or(&mut self.without_gram, |gram| self.by_gram.entry(gram).or_default());
        list.push(self.rules.len() as u32);
        self.rules.push(rule);
    }

    /// Returns the last rule that matches the entry at `path`, whose last component is `name`.
    pub fn matching(&self, path: &[u8], name: &[u8], is_folder: bool) -> Option<&Rule> {
        let mut candidates = self.without_gram.clone();
        if !self.by_gram.is_empty() {
            let mut grams: Vec<_> =
                path.array_windows().filter(|gram| self.by_gram.contains_key(*gram)).collect();
            grams.sort_unstable();
            grams.dedup();
            candidates.extend(grams.into_iter().flat_map(|gram| &self.by_gram[gram]));
            candidates.sort_unstable();
        }
        candidates.iter().rev().map(|at| &self.rules[*at as usize]).find(|rule| {
            (is_folder || !rule.is_for_folders)
                && wildcard::matches(&rule.pattern, if rule.is_anchored { path } else { name })
        })
    }
}

impl Rule {
    fn parse(line: &[u8], origin: u32) -> Self {
        let line = without_trailing_spaces(line);
        let positive = line.strip_prefix(b"!").unwrap_or(line);
        let bare = positive.strip_suffix(b"/").unwrap_or(positive);
        Self {
            pattern: bare.strip_prefix(b"/").unwrap_or(bare).into(),
            origin,
            is_negated: positive.len() < line.len(),
            is_for_folders: bare.len() < positive.len(),
            is_anchored: bare.contains(&b'/'),
        }
    }

    fn grams(&self) -> impl Iterator<Item = Gram> {
        let opening =
            self.pattern.iter().position(|byte| *byte == b'[').unwrap_or(self.pattern.len());
        let (before, classes) = self.pattern.split_at(opening);
        let after = classes.rsplit(|byte| *byte == b']').next().unwrap_or_default();
        let plain = [before, after]
            .into_iter()
            .flat_map(|part| part.split(|byte| wildcard::is_special(*byte)));
        // Drop a leading slash from each run, because the slash of `**/` may match nothing.
        plain.flat_map(|run| run.strip_prefix(b"/").unwrap_or(run).array_windows()).copied()
    }
}

/// Trims trailing spaces, except for a space that is escaped with a backslash.
fn without_trailing_spaces(line: &[u8]) -> &[u8] {
    let len = line.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1);
    let backslashes = line[..len].iter().rev().take_while(|byte| **byte == b'\\').count();
    &line[..line.len().min(len + backslashes % 2)]
}
