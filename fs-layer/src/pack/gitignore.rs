//! Excluding the entries of a folder that git would ignore.

use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use chordfs_platform::path::{Resolve, beneath, os_str, slashed};

use super::rules::{MAX_PATTERN_BYTES, MAX_PATTERNS, Rules, TOO_MANY};
use crate::{Error, error::Doing};

/// The longest `.git` file that is followed. It holds one path.
const MAX_POINTER_LEN: usize = 64 << 10;

/// The rule files that apply in one folder, in ascending order of precedence.
pub(super) struct GitRules {
    top: PathBuf,
    files: Vec<RuleFile>,
}

struct RuleFile {
    /// The depth of the file's folder beneath the top.
    depth: usize,
    folder: PathBuf,
    rules: Rules,
    patterns: usize,
    bytes: usize,
}

impl GitRules {
    /// Starts the rules for the folder `top`. If `top` is inside a git repository, the rules of the
    /// repository's folders above `top` are loaded.
    pub fn above(top: &Path) -> Result<Self, Error> {
        let top = top.resolved().doing("read", || top)?;
        let mut rules = Self { top: top.clone(), files: Vec::new() };
        let folders: Vec<_> = top.ancestors().collect();
        if let Some(at) = folders.iter().position(|folder| folder.join(".git").exists()) {
            folders[1..=at].iter().rev().try_for_each(|folder| rules.read_folder(0, folder))?;
        }
        Ok(rules)
    }

    /// Whether the rules that apply in the parent folder of `path` ignore it.
    pub fn ignore(path: &Path) -> Result<bool, Error> {
        let path = std::path::absolute(path).doing("read", || path)?;
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return Ok(false) };
        let mut rules = Self::above(folder)?;
        rules.enter(1, b"")?;
        Ok(rules.excludes(name.as_encoded_bytes(), name.as_encoded_bytes(), path.is_dir()))
    }

    /// Loads the rules of the folder at `path`, which is relative to the top.
    pub fn enter(&mut self, depth: usize, path: &[u8]) -> Result<(), Error> {
        self.read_folder(depth, &beneath(&self.top, path))
    }

    pub fn leave(&mut self, depth: usize) {
        self.files.retain(|file| file.depth < depth);
    }

    pub fn excludes(&self, path: &[u8], name: &[u8], is_folder: bool) -> bool {
        let path = beneath(&self.top, path);
        let deciding = self.files.iter().rev().find_map(|file| {
            let inside = path.strip_prefix(&file.folder).ok()?;
            file.rules.matching(&slashed(inside), name, is_folder)
        });
        name == b".git" || deciding.is_some_and(|rule| !rule.is_negated)
    }

    fn read_folder(&mut self, depth: usize, folder: &Path) -> Result<(), Error> {
        let files = [repository_of(folder).join("info/exclude"), folder.join(".gitignore")];
        // An unreadable rule file is an error, because the files that it hides would otherwise be
        // published.
        for path in files.iter().filter(|path| path.is_file()) {
            let used = |of: fn(&RuleFile) -> usize| self.files.iter().map(of).sum::<usize>();
            let text = match read_at_most(path, MAX_PATTERN_BYTES - used(|file| file.bytes)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                read => read.doing("read", || path)?,
            };
            let patterns = patterns_in(&text).count();
            if used(|file| file.patterns) + patterns > MAX_PATTERNS {
                return Err(io::Error::other(TOO_MANY)).doing("read", || path);
            }
            let mut rules = Rules::default();
            patterns_in(&text).enumerate().for_each(|(at, line)| rules.add(line, at));
            self.files.push(RuleFile {
                depth,
                folder: folder.into(),
                rules,
                patterns,
                bytes: text.len(),
            });
        }
        Ok(())
    }
}

/// Splits a rule file into patterns as git does: it is read as raw bytes, only a line feed ends a
/// line, and a NUL ends the line's pattern.
fn patterns_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines =
        text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).split(|byte| *byte == b'\n');
    lines
        .filter_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|byte| *byte == 0).next())
        .filter(|line| !matches!(line, [] | [b'#', ..]))
}

fn read_at_most(path: &Path, most: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let len = fs::File::open(path)?.take(most as u64 + 1).read_to_end(&mut bytes)?;
    if len > most { Err(io::Error::other(TOO_MANY)) } else { Ok(bytes) }
}

/// Returns the git directory of `folder`. In a worktree or a submodule, `.git` is a file that
/// points to that directory.
fn repository_of(folder: &Path) -> PathBuf {
    let follow = |from: &Path, name: &str, prefix: &[u8]| {
        let file = Some(from.join(name)).filter(|file| file.is_file())?;
        let text = read_at_most(&file, MAX_POINTER_LEN).ok()?;
        Some(from.join(os_str(text.strip_prefix(prefix)?.trim_ascii())))
    };
    let Some(own) = follow(folder, ".git", b"gitdir:") else { return folder.join(".git") };
    follow(&own, "commondir", b"").unwrap_or(own)
}
