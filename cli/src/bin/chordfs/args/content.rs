//! The arguments of the commands that publish, fetch and mirror.

use std::{ffi::OsString, path::PathBuf};

use chordfs::{
    Label,
    blockstore::BlockClient,
    files::{ParseError, Retention, Subset},
    text::parse_time,
};
use clap::Args;

use super::What;
use crate::{settings::value_of, times::TypedTime};

#[derive(Args)]
pub struct InputArgs {
    /// A file, a folder, or - for stdin; several become one folder that holds them
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Leave out what matches, by its name or by any path to it (repeatable)
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    pub exclude: Vec<String>,
    /// Leave out what the lines of FILE match, written as in a .gitignore (repeatable)
    #[arg(long, value_name = "FILE")]
    pub exclude_from: Vec<PathBuf>,
    /// Leave out .git, and what .gitignore files name
    #[arg(long)]
    pub gitignore: bool,
    /// Store what symlinks lead to, in their place
    #[arg(long)]
    pub follow_links: bool,
    /// Take a file that is being appended to as far as it went when it was opened
    #[arg(long)]
    pub live: bool,
}

#[derive(Args)]
pub struct Wait {
    /// If the network is lost part way, wait this long for it to return
    #[arg(long, value_name = "TIME", default_value = "10m")]
    pub(super) wait: TypedTime,
}

#[derive(Args)]
pub struct PublishArgs {
    #[command(flatten)]
    pub input: InputArgs,
    /// Sign it as the next version of this name
    #[arg(long)]
    pub name: Option<Label>,
    /// Keep the newest N versions that differ, those of an age such as 30d, `all`, or the `default`; remembered for the name
    #[arg(long, value_name = "N|AGE", requires = "name", value_parser = parse_keep)]
    pub keep: Option<Retention>,
    /// Say in the name's history what this version is
    #[arg(short, long, value_name = "TEXT", requires = "name")]
    pub message: Option<String>,
    /// Make no new version if the name has this content already
    #[arg(long, requires = "name")]
    pub if_changed: bool,
    /// Then have this home's node publish the folder again whenever it has changed
    #[arg(long, requires = "name")]
    pub watch: bool,
    /// Show the name to all members, in `chordfs names`, and let them read it; remembered for the name
    #[arg(long, requires = "name", overrides_with = "no_listed")]
    pub listed: bool,
    /// Stop showing the name to members
    #[arg(long, requires = "name")]
    pub no_listed: bool,
    /// Keep modification times and modes; the id is the same; remembered for a name
    #[arg(long, overrides_with = "no_times")]
    pub times: bool,
    /// Keep none, although the name, config.toml or --watch would; remembered for a name
    #[arg(long)]
    pub no_times: bool,
    /// Only list what would be added, changed and removed, and how much would be sent
    #[arg(long)]
    pub dry_run: bool,
    /// Let members find it by these words and those of its name
    #[arg(long, value_name = "WORD,…", value_delimiter = ',')]
    pub keywords: Vec<String>,
    /// Let each file of a folder be fetched by its SHA-256 or BLAKE3
    #[arg(long)]
    pub checksums: bool,
    /// Hide contents and file names from the hosts; only the link holds the key; remembered for a name
    #[arg(long, conflicts_with_all = ["keywords", "checksums"])]
    pub encrypt: bool,
    /// Let a name that is encrypted go on in plain text
    #[arg(long, conflicts_with = "encrypt")]
    pub no_encrypt: bool,
    /// Add parity, so that it outlasts the sudden loss of half the hosts, for about 45% more space; remembered for a name
    #[arg(long, overrides_with = "no_parity")]
    pub parity: bool,
    /// Add none, although the name or config.toml has parity; remembered for a name
    #[arg(long)]
    pub no_parity: bool,
    /// How long hosts keep it after a node last renewed it; remembered for a name [default: 365d]
    #[arg(long, value_name = "TIME")]
    pub lease: Option<TypedTime>,
    #[command(flatten)]
    pub wait: Wait,
    /// Succeed with N copies if full hosts allow no more, and fail with fewer; repair adds the rest
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=i64::from(BlockClient::MAX_REPLICAS)))]
    pub min_copies: Option<u8>,
    /// Read even the files whose size, times and inode have not changed since the last publish
    #[arg(long)]
    pub reread: bool,
    /// The most that this command sends to other machines in a second, such as 2MB or 16Mbit, or `off`
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-up"))]
    pub limit_up: Option<String>,
    /// The most that this command receives from other machines in a second, or `off`
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-down"))]
    pub limit_down: Option<String>,
}

#[derive(Args)]
pub struct GetArgs {
    #[command(flatten)]
    pub what: What,
    #[command(flatten)]
    pub patterns: PatternArgs,
    /// The file or folder to create; a file goes inside a folder that is there [default: its name, else its id]
    #[arg(short, long, value_name = "PATH")]
    pub output: Option<PathBuf>,
    /// Create it inside this folder, under its own name
    #[arg(long, value_name = "DIR", conflicts_with = "output")]
    pub into: Option<PathBuf>,
    /// Replace what is there, once the download is whole, and list the files that this destroys
    #[arg(long)]
    pub force: bool,
    /// Only list what would be added, overwritten and removed
    #[arg(long)]
    pub dry_run: bool,
    /// Leave out the names and symlinks that this disk cannot hold, and get the rest
    #[arg(long, conflicts_with = "dry_run")]
    pub skip_unfit: bool,
    #[command(flatten)]
    pub wait: Wait,
    /// Take whatever this file or folder has of it from there, as --force does from what it replaces; repeatable
    #[arg(long, value_name = "PATH")]
    pub reuse: Vec<PathBuf>,
    /// Afterwards, go on serving it to other readers until Ctrl-C
    #[arg(long, conflicts_with_all = ["dry_run", "no_share"])]
    pub seed: bool,
    /// Fetch from the hosts only: serve nobody, and show other readers no address
    #[arg(long)]
    pub no_share: bool,
    /// The most to send to other readers in a second, such as 2MB or 16Mbit, or `off` [default: the node's]
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-up"))]
    pub limit_up: Option<String>,
    /// The most that this command receives from other machines in a second, such as 2MB or 16Mbit, or `off`
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-down"))]
    pub limit_down: Option<String>,
}

#[derive(Args)]
#[command(mut_arg("paths", |paths| paths.help("A file or a folder; several become one folder that holds them")))]
#[command(mut_arg("live", |live| live.hide(true)))]
pub struct SendArgs {
    #[command(flatten)]
    pub input: InputArgs,
    /// Ask the router to forward a port, so that a friend on another network can reach this machine
    #[arg(long)]
    pub port_map: bool,
    /// Listen here (repeatable) [default: a free port, every interface]
    #[arg(long, value_name = "ADDR", value_parser = value_of("listen"))]
    pub listen: Vec<String>,
    /// Put this address into the link, as behind port forwarding (repeatable)
    #[arg(long, value_name = "ADDR", requires = "listen", value_parser = value_of("announce"))]
    pub announce: Vec<String>,
    /// The most to send in a second, such as 2MB or 16Mbit
    #[arg(long, value_name = "RATE", value_parser = value_of("limit-up"))]
    pub limit_up: Option<String>,
}

#[derive(Args)]
#[command(mut_arg("target", |target| target.required(false).required_unless_present("all")))]
pub struct MirrorArgs {
    #[command(flatten)]
    pub what: Option<What>,
    /// Mirror every name that members list, later ones too; with --to, into DIR/LABEL/NAME
    #[arg(long, conflicts_with = "target")]
    pub all: bool,
    /// Also keep this plain folder up to date; what others put into it is moved to DIR.set-aside
    #[arg(long, value_name = "DIR")]
    pub to: Option<PathBuf>,
    #[command(flatten)]
    pub patterns: PatternArgs,
    /// Run this in a shell after each new version, with CHORDFS_NAME, CHORDFS_VERSION and CHORDFS_DIR set
    #[arg(long, value_name = "CMD", value_parser = command)]
    pub on_update: Option<String>,
    /// Stop mirroring it, and end its leases; a folder stays as it is
    #[arg(long, conflicts_with_all = ["to", "on_update", "include", "exclude"])]
    pub stop: bool,
}

#[derive(Args)]
pub struct DiffArgs {
    /// The older side: a target, or a local path
    pub older: OsString,
    /// The newer side: a target, or a local path
    pub newer: OsString,
    #[command(flatten)]
    pub patterns: PatternArgs,
}

#[derive(Args)]
pub struct PatternArgs {
    /// Take only what matches, by its name or its path; a folder brings all that is in it (repeatable)
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    include: Vec<String>,
    /// Leave out what matches, even if it is included (repeatable)
    #[arg(long, value_name = "GLOB", value_parser = pattern)]
    exclude: Vec<String>,
}

impl PatternArgs {
    pub fn subset(&self) -> Result<Subset, ParseError> {
        Subset::new(self.include.clone(), self.exclude.clone())
    }
}

fn parse_keep(text: &str) -> Result<Retention, &'static str> {
    let text = text.trim();
    // `6m` would withdraw all but six minutes of history from someone who meant months.
    let is_doubtful =
        text.strip_suffix(['m', 'M']).is_some_and(|number| number.trim().parse::<u64>().is_ok());
    match (text, text.parse(), parse_time(text)) {
        ("all", ..) => Ok(Retention::All),
        ("default", ..) => Ok(Retention::Thinned),
        (_, Ok(count), _) => Ok(Retention::Newest(count)),
        _ if is_doubtful => Err("write `months` or `minutes` in full"),
        (.., Ok(age)) if age.as_secs() > 0 => Ok(Retention::For(age)),
        _ => Err("expected a number from 1 up, an age such as 30d, `all` or `default`"),
    }
}

/// On Windows, whoever types `\` in a pattern means a folder and not an escape.
fn pattern(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(text.replace(std::path::MAIN_SEPARATOR, "/"))
}

fn command(text: &str) -> std::io::Result<String> {
    chordfs_platform::process::shell(text).map(|_| text.into())
}
