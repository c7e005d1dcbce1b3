//! Excluding entries of a folder by patterns and by pattern files.
//!
//! Users often let their shell complete a path, so each pattern is matched both as written and as a
//! path relative to the working folder.

use std::{
    collections::BTreeSet,
    io,
    path::{Component, Path, PathBuf},
    sync::Arc,
};

use chordfs_platform::path::{Resolve, beneath, os_str, slashed};
use globset::{GlobBuilder, GlobSet};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{
    Input, Source, Top,
    rules::{MAX_PATTERN_BYTES, MAX_PATTERNS, Rules, TOO_MANY},
};
use crate::{Error, ParseError, error::Doing};

/// Globs are split into sets of this size, because a set is compiled into one automaton, whose size
/// is limited.
const GLOBS_PER_SET: usize = 256;
/// Limits the length of one pattern, because the cost of expanding its braces can be quadratic in
/// the length.
const MAX_PATTERN_LEN: usize = 8 << 10;

/// The patterns as they were given. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Written", into = "Written")]
pub struct Patterns {
    globs: Arc<[String]>,
    /// Lines in the syntax of `.gitignore`.
    lines: Arc<Vec<String>>,
    /// The number and the total bytes of the patterns that the lines yield after brace expansion.
    expanded: (usize, usize),
}

#[derive(Serialize, Deserialize)]
struct Written {
    globs: Vec<String>,
    lines: Vec<String>,
}

impl From<Written> for Patterns {
    fn from(Written { globs, lines }: Written) -> Self {
        Self { globs: globs.into(), lines: lines.into(), expanded: (0, 0) }
    }
}

impl From<Patterns> for Written {
    fn from(Patterns { globs, lines, .. }: Patterns) -> Self {
        Self { globs: globs.to_vec(), lines: lines.to_vec() }
    }
}

/// The patterns, compiled for the paths that are being published.
pub(super) struct Filter {
    patterns: Patterns,
    globs: Vec<GlobSet>,
    /// For each compiled glob, the index of the pattern that it came from.
    origins: Vec<usize>,
    lines: Rules,
    /// For each pattern, whether it has matched nothing so far. The globs come first, then the
    /// lines.
    is_unmatched: Vec<bool>,
    unmatched_count: usize,
}

impl Patterns {
    /// Whether there is no pattern.
    pub fn is_empty(&self) -> bool {
        self.globs.is_empty() && self.lines.is_empty()
    }

    /// Patterns that leave out the same of `folder` in a process with another working folder or user.
    #[must_use]
    pub fn fixed_for(&self, folder: &Path) -> Self {
        let tops = &Input::from(Source::Path(folder.into())).tops();
        let globs = self.globs.iter().flat_map(|text| paths_inside(text, tops));
        let lines = self.lines.iter().flat_map(|line| alternatives(line).chain([line.clone()]));
        let mut lines: Vec<_> = lines.flat_map(|line| spellings_of_line(line, tops)).collect();
        lines.dedup();
        Written { globs: self.globs.iter().cloned().chain(globs).collect(), lines }.into()
    }

    pub(super) fn set_globs(&mut self, globs: &[impl AsRef<str>]) -> Result<(), ParseError> {
        self.globs = globs.iter().map(|glob| glob.as_ref().to_owned()).collect();
        // A pattern that names an existing path need not be a valid glob, because a path may
        // contain a bracket.
        let is_meaningless = |glob: &&String| Path::new(glob).symlink_metadata().is_err();
        self.globs.iter().filter(is_meaningless).try_for_each(|text| glob(text).map(drop))
    }

    pub(super) fn add_lines(&mut self, text: &str) -> Result<(), ParseError> {
        let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']);
        for line in lines.filter(|line| !line.trim().is_empty() && !line.starts_with('#')) {
            if line.len() > MAX_PATTERN_LEN {
                return Err(ParseError("a pattern is at most 8 KiB long".into()));
            }
            // As in git, an unclosed bracket is not an error.
            let checked = GlobBuilder::new(line.strip_suffix("\\ ").unwrap_or(line.trim_end()))
                .allow_unclosed_class(true)
                .backslash_escape(true)
                .build();
            checked.map_err(|error| ParseError(error.to_string()))?;
            for pattern in alternatives(line) {
                self.expanded = (self.expanded.0 + 1, self.expanded.1 + pattern.len());
                if self.expanded.0 > MAX_PATTERNS || self.expanded.1 > MAX_PATTERN_BYTES {
                    return Err(ParseError(TOO_MANY.into()));
                }
            }
            Arc::make_mut(&mut self.lines).push(line.into());
        }
        Ok(())
    }

    pub(super) fn for_tops(&self, tops: &[Top]) -> Result<Filter, Error> {
        let (mut globs, mut origins) = (Vec::new(), Vec::new());
        for (at, text) in self.globs.iter().enumerate() {
            let written = text.trim_start_matches("./").trim_end_matches('/');
            let spellings =
                [written.into(), tidied(text)].into_iter().chain(paths_inside(text, tops));
            let literal = spellings.flat_map(|form: String| [literally(&form), form]);
            for glob in BTreeSet::from_iter(literal.flat_map(in_both_forms))
                .iter()
                .flat_map(|form| glob(form))
            {
                globs.push(glob);
                origins.push(at);
            }
        }
        let sets =
            globs.chunks(GLOBS_PER_SET).map(|globs| GlobSet::new(globs).map_err(io::Error::other));
        let globs = sets.collect::<Result<_, _>>().doing("apply", || "the patterns")?;
        let mut lines = Rules::default();
        for (at, line) in self.lines.iter().enumerate() {
            // Git does not expand `{a,b}`, and a path may contain braces, so the unexpanded line is
            // added too.
            let expanded = alternatives(line).filter(|pattern| pattern != line);
            for form in
                expanded.chain([line.clone()]).flat_map(|line| spellings_of_line(line, tops))
            {
                lines.add(form.as_bytes(), self.globs.len() + at);
            }
        }
        // A negated line is not meant to exclude anything, so it is never reported as unmatched.
        let of_lines = self.lines.iter().map(|line| !line.starts_with('!'));
        let is_unmatched: Vec<_> = self.globs.iter().map(|_| true).chain(of_lines).collect();
        let unmatched_count = is_unmatched.iter().filter(|is| **is).count();
        Ok(Filter { patterns: self.clone(), globs, origins, lines, is_unmatched, unmatched_count })
    }
}

impl Filter {
    /// Whether the entry at `path` inside the content is excluded. `name` is the last component of
    /// `path`.
    pub fn excludes(&mut self, path: &[u8], name: &[u8], is_folder: bool) -> bool {
        let mut matched = Vec::new();
        for (set, origins) in self.globs.iter().zip(self.origins.chunks(GLOBS_PER_SET)) {
            for form in [name, path, &[b"/", path].concat()] {
                matched.extend(set.matches(os_str(form)).iter().map(|at| origins[*at]));
            }
        }
        let line = self.lines.matching(path, name, is_folder).filter(|rule| !rule.is_negated);
        matched.extend(line.map(|rule| rule.origin as usize));
        for at in &matched {
            self.unmatched_count -= usize::from(std::mem::take(&mut self.is_unmatched[*at]));
        }
        !matched.is_empty()
    }

    pub fn has_unmatched(&self) -> bool {
        self.unmatched_count > 0
    }

    pub fn unmatched(&self) -> impl Iterator<Item = &String> {
        let all = self.patterns.globs.iter().chain(self.patterns.lines.iter());
        all.zip(&self.is_unmatched)
            .filter_map(|(pattern, is_unmatched)| is_unmatched.then_some(pattern))
    }
}

fn spellings_of_line(line: String, tops: &[Top]) -> Vec<String> {
    let (sign, text) = line.strip_prefix('!').map_or(("", &line[..]), |text| ("!", text));
    let (slash, text) = (if text.trim_end().ends_with('/') { "/" } else { "" }, text.trim());
    let paths = paths_inside(text, tops)
        .into_iter()
        .chain([tidied(text)])
        .filter(|path| !matches!(&path[..], "" | "/"));
    // Also match each path literally, because a path printed by `find` has no wildcards even if it
    // contains their characters.
    let paths = paths.flat_map(|path| [literally(&path), path]);
    let forms = paths.map(|path| format!("{sign}{path}{slash}")).chain([line.clone()]);
    forms.flat_map(in_both_forms).collect()
}

/// Expands each `{a,b}` in `line`, and returns the resulting patterns.
fn alternatives(line: &str) -> impl Iterator<Item = String> {
    let mut waiting = vec![line.to_owned()];
    std::iter::from_fn(move || {
        loop {
            let text = waiting.pop()?;
            let cuts = first_braces(&text);
            let [open, .., close] = &cuts[..] else { return Some(text) };
            let choose = |[from, to]: &[usize; 2]| {
                [&text[..*open], &text[from + 1..*to], &text[close + 1..]].concat()
            };
            waiting.extend(cuts.array_windows().map(choose));
        }
    })
}

/// Returns the positions of the opening brace, the top-level commas and the closing brace of the
/// first pair of braces in `text`.
fn first_braces(text: &str) -> Vec<usize> {
    let (mut cuts, mut depth, mut bytes) = (Vec::new(), 0, text.bytes().enumerate());
    while let Some((at, byte)) = bytes.next() {
        match (byte, depth) {
            (b'\\', _) => drop(bytes.next()),
            (b'[', _) if text[at..].contains(']') => drop(bytes.find(|(_, byte)| *byte == b']')),
            (b'{', 0) | (b',', 1) => {
                cuts.push(at);
                depth = 1;
            }
            (b'{', _) => depth += 1,
            (b'}', 1) => return [cuts, vec![at]].concat(),
            (b'}', 2..) => depth -= 1,
            _ => {}
        }
    }
    Vec::new()
}

pub(crate) fn glob(text: &str) -> Result<globset::Glob, ParseError> {
    GlobBuilder::new(text)
        .literal_separator(true)
        .backslash_escape(true)
        .build()
        .map_err(|error| ParseError(error.to_string()))
}

pub(crate) fn literally(text: &str) -> String {
    globset::escape(&text.replace('\\', "\\\\"))
}

/// Returns `text` in its composed and decomposed Unicode forms too. A keyboard types an accented
/// letter as one character, but a disk from a Mac may store it as two.
pub(crate) fn in_both_forms(text: String) -> Vec<String> {
    if text.is_ascii() {
        vec![text]
    } else {
        vec![text.nfc().collect(), text.nfd().collect(), text]
    }
}

/// Removes doubled slashes, `.` and `..` from `text`. A pattern that was anchored to the top stays
/// anchored.
fn tidied(text: &str) -> String {
    let mut names = Vec::new();
    for name in text.split('/').filter(|name| !matches!(*name, "" | ".")) {
        if name != ".." || names.pop_if(|last| *last != "..").is_none() {
            names.push(name);
        }
    }
    let is_anchored = text.trim_end_matches('/').contains('/');
    format!("{}{}", if is_anchored { "/" } else { "" }, names.join("/"))
}

/// Interprets `text` as a local path, and returns the places inside the content that it names, as
/// patterns anchored to the top.
fn paths_inside(text: &str, tops: &[Top]) -> Vec<String> {
    // Expand the tilde here, because a shell does not expand it in `--exclude=~/x` or in quotes.
    let in_home = text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let path = in_home.unwrap_or_else(|| text.into());
    let parts: Vec<_> = path.components().collect();
    let mut found = Vec::new();
    // Resolve the longest prefix of the path that exists, so that the rest may contain wildcards.
    // The whole path is tried last, so that its last component is followed only if it leads into
    // the content from outside. A symlink inside the content means the symlink itself.
    let shortest = usize::from(path.is_absolute());
    for len in (shortest..parts.len()).rev().chain([parts.len()]).filter(|_| !parts.is_empty()) {
        let start: PathBuf = [Component::CurDir].iter().chain(&parts[..len]).collect();
        let Ok(start) = start.resolved() else { continue };
        let rest: PathBuf = parts[len..].iter().collect();
        for top in tops {
            let Ok(inside) = start.strip_prefix(&top.whole_path) else { continue };
            let inside = slashed(&beneath("".as_ref(), &top.name).join(inside));
            let inside = literally(&String::from_utf8_lossy(&inside));
            found.push(tidied(&format!("/{inside}/{}", String::from_utf8_lossy(&slashed(&rest)))));
        }
        if !found.is_empty() {
            break;
        }
    }
    // The top cannot be excluded, because it is the content itself.
    found.retain(|inside| inside != "/");
    found
}
