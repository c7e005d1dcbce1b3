//! What is left out of a folder: by patterns and by pattern files.
//!
//! People name what they mean as their shell completes it, so a pattern counts both as written
//! and as a path from the working folder.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};

use globset::{GlobBuilder, GlobSet};
use ignore::{
    Match,
    gitignore::{Gitignore, GitignoreBuilder},
};
use unicode_normalization::UnicodeNormalization;

use super::Top;
use crate::{
    Error, ParseError,
    error::{BestEffort, Doing},
};

/// The patterns as they were given.
#[derive(Clone, Debug, Default)]
pub(super) struct Patterns {
    globs: Vec<String>,
    /// In the syntax of `.gitignore`.
    lines: Vec<String>,
}

/// The patterns, applied to certain folders.
pub(super) struct Filter {
    globs: GlobSet,
    /// For each of the globs, the pattern that it came from.
    origins: Vec<usize>,
    lines: Gitignore,
    /// The globs, and then the lines. Each is `None` once it has matched.
    unmatched: Vec<Option<String>>,
    glob_count: usize,
}

impl Patterns {
    pub fn set_globs(&mut self, globs: &[impl AsRef<str>]) -> Result<(), ParseError> {
        self.globs = globs.iter().map(|glob| glob.as_ref().to_owned()).collect();
        // A path may have a bracket in it, and still be named.
        let is_meaningless = |glob: &&String| Path::new(glob).symlink_metadata().is_err();
        self.globs.iter().filter(is_meaningless).try_for_each(|text| glob(text).map(drop))
    }

    pub fn add_lines(&mut self, text: &str) -> Result<(), ParseError> {
        let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']);
        for line in lines.filter(|line| !line.trim().is_empty() && !line.starts_with('#')) {
            GitignoreBuilder::new("")
                .add_line(None, line)
                .map_err(|error| ParseError(error.to_string()))?;
            self.lines.push(line.into());
        }
        Ok(())
    }

    pub fn for_tops(&self, tops: &[Top]) -> Result<Filter, Error> {
        let (mut globs, mut origins) = (GlobSet::builder(), Vec::new());
        for (at, text) in self.globs.iter().enumerate() {
            let written = text.trim_start_matches("./").trim_end_matches('/');
            let spellings =
                [written.into(), tidied(text)].into_iter().chain(paths_inside(text, tops));
            let literal = spellings.flat_map(|form: String| [literally(&form), form]);
            for glob in literal.flat_map(in_both_forms).flat_map(|form| glob(&form)) {
                globs.add(glob);
                origins.push(at);
            }
        }
        let mut lines = GitignoreBuilder::new(".");
        for (at, line) in self.lines.iter().enumerate() {
            let (sign, text) = line.strip_prefix('!').map_or(("", &line[..]), |text| ("!", text));
            let (slash, text) =
                (if text.trim_end().ends_with('/') { "/" } else { "" }, text.trim());
            let paths = paths_inside(text, tops)
                .into_iter()
                .chain([tidied(text)])
                .filter(|path| !matches!(&path[..], "" | "/"));
            // As `find` prints it, a path has no wildcards.
            let paths = paths.flat_map(|path| [literally(&path), path]);
            let forms = paths.map(|path| format!("{sign}{path}{slash}")).chain([line.clone()]);
            for form in forms.flat_map(in_both_forms) {
                // The line itself has been checked, and a spelling that is no pattern matches nothing.
                lines
                    .add_line(Some(at.to_string().into()), &form)
                    .or_log("use one spelling of a pattern");
            }
        }
        let built = globs
            .build()
            .map_err(io::Error::other)
            .and_then(|globs| Ok((globs, lines.build().map_err(io::Error::other)?)));
        let (globs, lines) = built.doing("apply", || "the patterns")?;
        // One that brings things back in leaves nothing out, and is not meant to.
        let lines_given =
            self.lines.iter().map(|line| Some(line.clone()).filter(|line| !line.starts_with('!')));
        let unmatched = self.globs.iter().cloned().map(Some).chain(lines_given).collect();
        Ok(Filter { globs, origins, lines, unmatched, glob_count: self.globs.len() })
    }
}

impl Filter {
    /// Whether what is at `path` inside the content, and is called `name`, stays out.
    pub fn excludes(&mut self, path: &[u8], name: &[u8], is_folder: bool) -> bool {
        let mut matched = Vec::new();
        if !self.globs.is_empty() {
            for form in [name, path, &[b"/", path].concat()] {
                matched.extend(
                    self.globs.matches(OsStr::from_bytes(form)).iter().map(|at| self.origins[*at]),
                );
            }
        }
        if let Match::Ignore(line) = self.lines.matched(OsStr::from_bytes(path), is_folder) {
            let number = line.from().and_then(|number| number.to_str()?.parse::<usize>().ok());
            matched.extend(number.map(|number| self.glob_count + number));
        }
        matched.iter().for_each(|at| self.unmatched[*at] = None);
        !matched.is_empty()
    }

    pub fn unmatched(&self) -> impl Iterator<Item = &String> {
        self.unmatched.iter().flatten()
    }
}

fn glob(text: &str) -> Result<globset::Glob, ParseError> {
    GlobBuilder::new(text)
        .literal_separator(true)
        .build()
        .map_err(|error| ParseError(error.to_string()))
}

fn literally(text: &str) -> String {
    globset::escape(&text.replace('\\', "\\\\"))
}

/// An accent is one character to a keyboard, and may be two on a disk that came from a Mac.
fn in_both_forms(text: String) -> Vec<String> {
    if text.is_ascii() {
        vec![text]
    } else {
        vec![text.nfc().collect(), text.nfd().collect(), text]
    }
}

/// `text` without doubled slashes, `.` and `..`. It stays tied to the top if it was.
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

/// What `text` names inside the content, as patterns from its top, if it is taken for a path.
fn paths_inside(text: &str, tops: &[Top]) -> Vec<String> {
    // A shell leaves the tilde in `--exclude=~/x` and in quotes.
    let in_home = text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let path = in_home.unwrap_or_else(|| text.into());
    let parts: Vec<_> = path.components().collect();
    let mut found = Vec::new();
    // The longest start of it that exists, so that what follows may have wildcards. The last name
    // is followed only if it leads in from outside: inside, a symlink stands for itself.
    let shortest = usize::from(path.is_absolute());
    for len in (shortest..parts.len()).rev().chain([parts.len()]).filter(|_| !parts.is_empty()) {
        let start: PathBuf = [Component::CurDir].iter().chain(&parts[..len]).collect();
        let Ok(start) = start.canonicalize() else { continue };
        let rest: PathBuf = parts[len..].iter().collect();
        for top in tops {
            let Ok(inside) = start.strip_prefix(&top.whole_path) else { continue };
            let inside = Path::new(OsStr::from_bytes(&top.name)).join(inside);
            let inside = literally(&inside.to_string_lossy());
            found.push(tidied(&format!("/{inside}/{}", rest.to_string_lossy())));
        }
        if !found.is_empty() {
            break;
        }
    }
    // The top itself is the content.
    found.retain(|inside| inside != "/");
    found
}
