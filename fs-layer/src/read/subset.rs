//! Choosing some of a folder's entries by patterns.
//!
//! The choice is made into a folder of its own, whose pages exist only in memory. Whatever works on a
//! published folder therefore works on a part of one.

use std::mem::take;

use chordfs_blockstore::Block;
use chordfs_platform::path::os_str;
use globset::GlobSet;
use serde::{Deserialize, Serialize};

use super::traversal::Visit;
use crate::{
    Entry, Error, Folder, ParseError, Tree, TreeNode,
    format::manifest::Edge,
    pack::{Builder, OpenFolder, Output, Sink, glob, in_both_forms, literally},
};

/// The most entries that are remembered one by one. A folder that is chosen whole counts as one entry.
const MAX_CHOSEN: usize = 400_000;
const MAX_CHOSEN_BYTES: usize = 64 << 20;
/// A few blocks can describe a folder that would take years to go through.
const MAX_ENTRIES: u64 = 100_000_000;
const TOO_MANY: Error = Error::Unchoosable;

/// Patterns that choose a part of a folder. The default chooses everything.
///
/// A pattern is a glob that is matched against an entry's name and against its path from the top. With a
/// leading slash, it matches only the path. A pattern that matches a folder covers everything in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subset {
    include: Vec<String>,
    exclude: Vec<String>,
}

/// What a [`Subset`] has chosen of a folder.
#[derive(Debug)]
#[non_exhaustive]
pub struct Chosen {
    /// The handle through which to read `folder`.
    pub tree: Tree,
    /// The chosen entries, and the folders that lead to them.
    pub folder: Folder,
    /// The patterns that have matched nothing, which is likely a mistake.
    pub unmatched: Vec<String>,
    /// The blocks that a mirror of the choice keeps: the pages that were read, and what was chosen whole.
    pub(crate) edges: Vec<Edge>,
}

/// A [`Subset`] that is ready to be applied.
#[derive(Debug)]
pub struct Matcher {
    /// One for each pattern, with whether it has matched. The patterns that include come first.
    patterns: Vec<(GlobSet, bool)>,
    includes: usize,
}

struct Level {
    entry: Entry,
    chosen: Vec<Entry>,
    is_included: bool,
    is_whole: bool,
    /// How many edges there were before this folder.
    edges_before: usize,
}

#[derive(Default)]
struct Pages(Vec<Block>, usize);

impl Sink for Pages {
    fn accept(&mut self, output: Output) -> Result<(), Error> {
        if let Output::Block(page, _) = output {
            self.1 += page.data().len();
            self.0.push(page);
        }
        if self.1 > MAX_CHOSEN_BYTES { Err(TOO_MANY) } else { Ok(()) }
    }
}

impl Subset {
    /// Chooses what one of `include` covers, or everything if there is no such pattern. What one of `exclude`
    /// covers is left out in either case.
    pub fn new(include: Vec<String>, exclude: Vec<String>) -> Result<Self, ParseError> {
        let subset = Self { include, exclude };
        subset.matcher().map(|_| subset)
    }

    /// Chooses the entries of the top folder that have these `names`, whatever characters they hold.
    pub fn of_entries(names: &[String]) -> Result<Self, ParseError> {
        Self::new(names.iter().map(|name| format!("/{}", literally(name))).collect(), Vec::new())
    }

    /// Whether there is no pattern.
    pub fn is_everything(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty()
    }

    /// Compiles the patterns.
    pub fn matcher(&self) -> Result<Matcher, ParseError> {
        let compile = |text: &String| {
            let anchored = text.strip_prefix("./").map(|rest| format!("/{rest}"));
            let text = anchored.as_ref().unwrap_or(text).trim_end_matches('/');
            if text.is_empty() {
                return Err(ParseError("a pattern cannot be empty".into()));
            }
            // A name may hold a bracket or a brace, so the text also counts as it stands.
            let forms = [text.into(), literally(text)].into_iter().flat_map(in_both_forms);
            let globs = GlobSet::new(forms.flat_map(|form| glob(&form)));
            globs.map(|globs| (globs, false)).map_err(|error| ParseError(error.to_string()))
        };
        let patterns = self.include.iter().chain(&self.exclude).map(compile);
        Ok(Matcher { patterns: patterns.collect::<Result<_, _>>()?, includes: self.include.len() })
    }
}

impl Matcher {
    /// Whether the entry at `path`, from the top of the folder, is chosen.
    pub fn chooses(&mut self, path: &[u8]) -> bool {
        let ends = (0..path.len()).filter(|at| path[*at] == b'/').chain([path.len()]);
        let (mut is_included, mut is_excluded) = (self.includes == 0, false);
        for end in ends {
            let (includes, excludes) = self.matches(&path[..end]);
            (is_included, is_excluded) = (is_included || includes, is_excluded || excludes);
        }
        is_included && !is_excluded
    }

    /// Whether a pattern includes the entry at `path` itself, and whether one excludes it.
    fn matches(&mut self, path: &[u8]) -> (bool, bool) {
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or(path);
        let (anchored, mut found) = ([b"/", path].concat(), [false; 2]);
        for (at, (globs, has_matched)) in self.patterns.iter_mut().enumerate() {
            if [name, path, &anchored].iter().any(|form| globs.is_match(os_str(form))) {
                (*has_matched, found[usize::from(at >= self.includes)]) = (true, true);
            }
        }
        found.into()
    }

    /// Whether going through an included folder could still tell anything.
    fn looks_inside(&self) -> bool {
        self.patterns.len() > self.includes
            || self.patterns.iter().any(|(_, has_matched)| !has_matched)
    }
}

impl Tree {
    /// Applies `subset` to `folder`. It fetches only manifests.
    pub async fn choose(&self, folder: &Folder, subset: &Subset) -> Result<Chosen, Error> {
        let mut matcher = subset.matcher().or(Err(Error::Malformed("a pattern is not valid")))?;
        if folder.totals.entries > MAX_ENTRIES {
            return Err(TOO_MANY);
        }
        let (mut walk, mut pages, mut edges) =
            (self.traverse(folder), Pages::default(), Vec::new());
        let top = Entry { name: Vec::new(), node: TreeNode::Folder(*folder) };
        let (mut current, mut above) = (Level::new(top, matcher.includes == 0, 0), Vec::new());
        let mut held_bytes = 0;
        loop {
            let visit = walk.next().await?;
            edges.extend(walk.pages_read.iter().map(|page| Edge { to: *page, is_manifest: false }));
            match visit {
                None => break,
                Some(Visit::Leave) => {
                    let Some(parent) = above.pop() else { break };
                    let mut done = std::mem::replace(&mut current, parent);
                    held_bytes -= done.chosen.iter().map(weight).sum::<usize>();
                    let is_wanted = !done.chosen.is_empty() || (done.is_included && done.is_whole);
                    current.is_whole &= is_wanted && done.is_whole;
                    if is_wanted {
                        done.entry.node = TreeNode::Folder(done.close(&mut pages, &mut edges)?);
                        held_bytes += weight(&done.entry);
                        current.chosen.push(done.entry);
                    }
                }
                Some(Visit::Entry(entry)) => {
                    let (includes, is_excluded) = matcher.matches(&walk.path_of(&entry.name));
                    let is_included = includes || current.is_included;
                    match &entry.node {
                        TreeNode::Folder(folder)
                            if !is_excluded && (!is_included || matcher.looks_inside()) =>
                        {
                            walk.enter(&entry.name, folder);
                            let inner = Level::new(entry, is_included, edges.len());
                            above.push(std::mem::replace(&mut current, inner));
                        }
                        _ if is_excluded || !is_included => current.is_whole = false,
                        node => {
                            edges.extend(Edge::of(node));
                            held_bytes += weight(&entry);
                            current.chosen.push(entry);
                        }
                    }
                }
            }
            if edges.len() > MAX_CHOSEN || held_bytes > MAX_CHOSEN_BYTES {
                return Err(TOO_MANY);
            }
        }
        let folder = current.close(&mut pages, &mut edges)?;
        let texts = subset.include.iter().chain(&subset.exclude).zip(&matcher.patterns);
        let unmatched =
            texts.filter(|(_, (_, has_matched))| !has_matched).map(|(text, _)| text.clone());
        Ok(Chosen {
            tree: self.with_made_up(pages.0),
            folder,
            unmatched: unmatched.collect(),
            edges,
        })
    }
}

impl Level {
    fn new(entry: Entry, is_included: bool, edges_before: usize) -> Self {
        Self { entry, chosen: Vec::new(), is_included, is_whole: true, edges_before }
    }

    /// The folder of the chosen entries. That is the published folder itself if all of it is chosen.
    fn close(&mut self, pages: &mut Pages, edges: &mut Vec<Edge>) -> Result<Folder, Error> {
        if let (true, TreeNode::Folder(whole)) = (self.is_whole, &self.entry.node) {
            edges.truncate(self.edges_before);
            edges.extend(Edge::of(&self.entry.node));
            return Ok(*whole);
        }
        let (mut builder, mut folder) =
            (Builder { secret: None, sink: pages }, OpenFolder::default());
        for entry in take(&mut self.chosen) {
            builder.add_entry(&mut folder, entry)?;
        }
        builder.close_folder(folder)
    }
}

/// About how much memory `entry` takes.
fn weight(entry: &Entry) -> usize {
    let target = if let TreeNode::Symlink(target) = &entry.node { target.len() } else { 0 };
    size_of::<Entry>() + entry.name.len() + target
}
