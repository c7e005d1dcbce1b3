//! What git leaves out of a folder.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::{
    Error,
    error::{BestEffort, Doing},
};

/// The files of rules that apply in one folder, the weakest first.
pub(super) struct GitRules {
    top: PathBuf,
    /// Each with the depth of its folder beneath the top.
    files: Vec<(usize, Gitignore)>,
}

impl GitRules {
    /// For the folder `top`, with the rules of the repository that it lies in, if it does.
    pub fn above(top: &Path) -> Result<Self, Error> {
        let top = top.canonicalize().doing("read", || top)?;
        let mut rules = Self { top: top.clone(), files: Vec::new() };
        let folders: Vec<_> = top.ancestors().collect();
        if let Some(at) = folders.iter().position(|folder| folder.join(".git").exists()) {
            folders[1..=at].iter().rev().try_for_each(|folder| rules.read_folder(0, folder))?;
        }
        Ok(rules)
    }

    /// Whether the rules of the folder that `path` is in leave it out.
    pub fn ignore(path: &Path) -> Result<bool, Error> {
        let path = std::path::absolute(path).doing("read", || path)?;
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return Ok(false) };
        let mut rules = Self::above(folder)?;
        rules.enter(1, b"")?;
        Ok(rules.excludes(name.as_bytes(), name.as_bytes(), path.is_dir()))
    }

    /// Takes in the rules of the folder at `path` beneath the top.
    pub fn enter(&mut self, depth: usize, path: &[u8]) -> Result<(), Error> {
        self.read_folder(depth, &self.top.join(OsStr::from_bytes(path)))
    }

    pub fn leave(&mut self, depth: usize) {
        self.files.retain(|(own, _)| *own < depth);
    }

    pub fn excludes(&self, path: &[u8], name: &[u8], is_folder: bool) -> bool {
        let path = self.top.join(OsStr::from_bytes(path));
        let mut verdicts =
            self.files.iter().rev().map(|(_, rules)| rules.matched(&path, is_folder));
        name == b".git"
            || verdicts
                .find(|verdict| !verdict.is_none())
                .is_some_and(|verdict| verdict.is_ignore())
    }

    fn read_folder(&mut self, depth: usize, folder: &Path) -> Result<(), Error> {
        let files = [repository_of(folder).join("info/exclude"), folder.join(".gitignore")];
        // A file of rules that cannot be read is an error, since what it hides would be published.
        for path in files.iter().filter(|path| path.is_file()) {
            let (text, mut rules) =
                (fs::read(path).doing("read", || path)?, GitignoreBuilder::new(folder));
            for line in String::from_utf8_lossy(&text).trim_start_matches('\u{feff}').lines() {
                // Git passes over a line that is no pattern.
                rules.add_line(None, &with_plain_braces(line)).or_log("use a line of a .gitignore");
            }
            self.files
                .push((depth, rules.build().map_err(io::Error::other).doing("read", || path)?));
        }
        Ok(())
    }
}

/// In a worktree or a submodule, `.git` is a file that leads there.
fn repository_of(folder: &Path) -> PathBuf {
    let follow = |from: &Path, name: &str, prefix: &str| {
        let text = Some(from.join(name))
            .filter(|file| file.is_file())
            .and_then(|file| fs::read_to_string(file).ok())?;
        Some(from.join(text.strip_prefix(prefix)?.trim()))
    };
    let Some(own) = follow(folder, ".git", "gitdir:") else { return folder.join(".git") };
    follow(&own, "commondir", "").unwrap_or(own)
}

/// Git has no `{a,b}`, and the `ignore` crate does.
fn with_plain_braces(line: &str) -> String {
    let (mut plain, mut is_escaped) = (String::new(), false);
    for letter in line.chars() {
        plain.extend((matches!(letter, '{' | '}') && !is_escaped).then_some('\\'));
        plain.push(letter);
        is_escaped = letter == '\\' && !is_escaped;
    }
    plain
}
