//! Turns the paths and patterns given to `publish` and `hash` into the input and options for
//! packing.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering},
};

use anyhow::{Context as _, Result, bail};
use chordfs::{
    Input, Source,
    blockstore::offload,
    files::{PackOptions, Printable, Unfollowed, unmatched_patterns},
    text::shortened,
};

use super::Context;
use crate::{args::InputArgs, failure::usage};

const STDIN: &str = "-";
const MAX_PATTERN_FILE_LEN: u64 = 16 << 20;
const MAX_PATTERNS_NAMED: usize = 10;
/// The most symlinks to warn about individually. A folder such as `node_modules` can have
/// thousands.
const MAX_SYMLINKS_NAMED: usize = 10;

static UNFOLLOWED: AtomicUsize = AtomicUsize::new(0);

/// Builds the input and the pack options from `args`. Warns about exclude patterns that match
/// nothing, before anything is stored.
pub async fn prepare(cx: &Context, args: &InputArgs) -> Result<(Input, PackOptions)> {
    check_patterns_were_quoted(&args.paths)?;
    let mut options = PackOptions::default();
    options.exclude(&args.exclude)?;
    for path in &args.exclude_from {
        let text =
            read_patterns(path, args).with_context(|| format!("cannot read {}", path.display()))?;
        if text.trim().is_empty() {
            tracing::warn!(
                "the list of patterns in {} is empty, so it leaves nothing out",
                Printable::path(path)
            );
        }
        options.exclude_lines(&text).with_context(|| format!("in {}", path.display()))?;
    }
    options.honours_gitignore = args.gitignore;
    options.follows_links = args.follow_links;
    options.is_live = args.live;
    options.on_unfollowed = Some(warn_of_symlink);
    options.secret_folder = Some(cx.client.home().path().into());
    options.on_skip = Some(|path, why| tracing::warn!("skipped {}: {why}", Printable::path(path)));

    let (probe, probe_options) = (input(&args.paths)?, options.clone());
    let (unmatched, probe) =
        offload(move || (unmatched_patterns(&probe, &probe_options), probe)).await;
    warn_of(&unmatched?);
    if cx.out.shows_progress() {
        let options = options.clone();
        tokio::task::spawn_blocking(move || options.progress.set_total(probe.measure(&options)));
    }
    Ok((input(&args.paths)?, options))
}

fn warn_of_symlink(path: &Path, why: Unfollowed) {
    let remedy = match why {
        Unfollowed::Excluded => ", so no reader can follow it",
        Unfollowed::LeadsOut => {
            ", so no reader can follow it; --follow-links stores what it leads to"
        }
        _ => ", so it is stored as a symlink",
    };
    if UNFOLLOWED.fetch_add(1, Ordering::Relaxed) < MAX_SYMLINKS_NAMED {
        tracing::warn!("the symlink {} {why}{remedy}", Printable::path(path));
    }
}

/// Reports how many symlink warnings were suppressed.
pub fn sum_up_warnings() {
    if let more @ 1.. = UNFOLLOWED.load(Ordering::Relaxed).saturating_sub(MAX_SYMLINKS_NAMED) {
        tracing::warn!("{more} more symlinks are stored without what they lead to");
    }
}

pub fn is_stream(path: &Path) -> bool {
    path == Path::new(STDIN) || !(path.is_file() || path.is_dir())
}

fn input(paths: &[PathBuf]) -> Result<Input> {
    Ok(match paths {
        [path] if path == Path::new(STDIN) => Source::Reader(Box::new(std::io::stdin())).into(),
        [path] => Source::Path(path.clone()).into(),
        _ if paths.iter().any(|path| path == Path::new(STDIN)) => {
            return Err(usage("stdin has no name, so it cannot go into a folder with other paths"));
        }
        _ => Input::folder_of(paths)?,
    })
}

/// Fails if an exclude pattern looks as if the shell expanded it. The shell turns an unquoted
/// `--exclude *.key` into several words, and every match but the first would be published.
fn check_patterns_were_quoted(paths: &[PathBuf]) -> Result<()> {
    let words: Vec<PathBuf> = std::env::args_os().map(Into::into).collect();
    for [flag, pattern, next] in words.array_windows().filter(|_| paths.len() > 1) {
        let is_sibling = pattern.exists()
            && pattern.extension().is_some()
            && pattern.extension() == next.extension();
        if flag.as_os_str() == "--exclude"
            && (paths[1..].contains(next) || (paths[0] == *next && is_sibling))
        {
            return Err(usage(format!(
                "{} follows a pattern, and would be published; put the pattern in quotes, or the paths before the flags",
                next.display()
            )));
        }
    }
    Ok(())
}

/// Reads a file of patterns in UTF-8 or UTF-16, so that any editor or shell can have saved it.
/// Windows PowerShell writes UTF-16.
fn read_patterns(path: &Path, args: &InputArgs) -> Result<String> {
    use std::io::Read;
    let reader: Box<dyn Read> = match path == Path::new(STDIN) {
        true if args.paths.iter().any(|other| other == path) => {
            bail!("stdin is the content already")
        }
        true => Box::new(std::io::stdin()),
        false => Box::new(fs::File::open(path)?),
    };
    let mut bytes = Vec::new();
    if reader.take(MAX_PATTERN_FILE_LEN + 1).read_to_end(&mut bytes)? as u64 > MAX_PATTERN_FILE_LEN
    {
        bail!("it is over 16 MiB, too long for a list of patterns");
    }
    let from_utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => from_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => from_utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    // Reject text in any other encoding, because a misread pattern would publish the files that it
    // was meant to exclude.
    text.filter(|text| !text.contains('\0')).context("it is not text in UTF-8 or UTF-16")
}

fn warn_of(unmatched: &[String]) {
    let quoted = |pattern: &String| format!("`{}`", Printable(shortened(pattern).as_bytes()));
    let mut named: Vec<_> = unmatched.iter().take(MAX_PATTERNS_NAMED).map(quoted).collect();
    if unmatched.len() > named.len() {
        named.push(format!("and {} more", unmatched.len() - named.len()));
    }
    match unmatched.len() {
        0 => {}
        1 => tracing::warn!("the exclude pattern {} matches nothing", named[0]),
        _ => tracing::warn!("each of these exclude patterns matches nothing: {}", named.join(", ")),
    }
}
