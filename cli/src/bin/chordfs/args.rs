//! The command line. Its doc comments are the `--help`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::PathBuf, time::Duration};

use chordfs::{
    Addr, Keep, Label, Target,
    blockstore::BlockClient,
    text::{parse_peer_addr, parse_size},
};
use clap::{
    ArgAction, Args, Parser, Subcommand,
    builder::{OsStringValueParser, TypedValueParser},
};

use crate::{
    settings::{SettingFlags, value_of},
    times::TypedTime,
};

const EXAMPLES: &str = "Examples:
  chordfs demo                   watch a file outlive its publisher, on this machine
  chordfs node                   found a ring, or run this home's member again
  chordfs invite                 print what a friend gives to `chordfs node --join`
  chordfs publish photos/        store a folder in the ring, and print its link
  chordfs get chordfs:link-…     fetch it anywhere, member or not

A TARGET is an id, a link, a name (NAME or PUBLISHER:NAME, with @N for a version) or a
checksum (sha256:HEX, blake3:HEX), and may end in /path/inside.

With a token in CHORDFS_TOKEN, an empty home publishes as the home that made the token.

Exit codes: 1 failed, 2 wrong usage, 3 not found, 4 ring unreachable, 5 refused.";

/// Peer-to-peer file sharing that keeps a file after its publisher leaves
#[derive(Parser)]
#[command(name = "chordfs", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Where keys, settings and blocks are kept [default: ~/.local/share/chordfs]
    #[arg(
        long,
        global = true,
        env = "CHORDFS_HOME",
        value_name = "DIR",
        help_heading = "Global options"
    )]
    pub home: Option<OsString>,
    /// Reach the ring through this member (repeatable)
    #[arg(long, global = true, value_name = "ADDR", value_parser = parse_peer_addr, help_heading = "Global options")]
    pub peer: Vec<Addr>,
    /// Print the result as one JSON object
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    /// Print no progress, hints or warnings
    #[arg(short, long, global = true, conflicts_with = "verbose", help_heading = "Global options")]
    pub quiet: bool,
    /// Log what happens (twice for more); RUST_LOG sets finer filters
    #[arg(short, long, global = true, action = ArgAction::Count, help_heading = "Global options")]
    pub verbose: u8,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a member of the ring in the foreground; with no ring yet, found one
    #[command(after_help = "Settings are remembered in the home's config.toml.

Examples:
  chordfs node --quota 100G
  chordfs node --join chordfs:invite-… --http 127.0.0.1:8080")]
    Node(Box<NodeArgs>),
    /// Print a word that makes its holders members; keep it secret
    #[command(after_help = "Examples:
  chordfs invite --expires 2d
  chordfs invite --reset")]
    Invite(InviteArgs),
    /// Make this home a member that publishes without running a node
    Join {
        /// What `chordfs invite` printed
        invite: String,
        /// The name that other members see, or `off`
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
    },
    /// List everyone who belongs to the ring, with a node or without
    Members,
    /// Put members out of the ring, and void every invite; for admins
    Expel(ExpelArgs),
    /// Stop waiting for hosts that are gone for good, in this home's verdict on health
    Forget {
        /// A member's id or label, or the peer id of one host
        #[arg(required = true, value_name = "MEMBER")]
        members: Vec<String>,
    },
    /// Appoint further admins
    #[command(subcommand)]
    Admin(AdminCommand),
    /// Name the first admin of a ring that was founded with chordfs 0.1, for this home
    Trust(Who),
    /// Print a word with which any empty home publishes as this one, as in CI; keep it secret
    #[command(
        after_help = "Whoever has the token can read, replace and withdraw all that this home publishes.

Example:
  chordfs token --label ci
  CHORDFS_TOKEN=chordfs:token-… chordfs publish dist/ --name nightly --keep 7"
    )]
    Token {
        /// The name under which members see the token's holders
        #[arg(long, value_name = "TEXT")]
        label: String,
    },
    /// Write a small file with this home's keys, from which a new machine can take over
    #[command(
        after_help = "The kit stays good for later publications. Keep it secret, and away from this machine.

Example:
  chordfs backup -o /media/stick/chordfs.kit"
    )]
    Backup {
        /// The file to write, or an earlier kit to bring up to date
        #[arg(short, long, value_name = "KIT")]
        output: PathBuf,
        /// Take over the recovery key of this earlier kit, so that the new kit can use --lost too
        #[arg(long, value_name = "KIT")]
        from: Option<PathBuf>,
    },
    /// Make an empty home the member and the publisher of a backup kit
    #[command(after_help = "Examples:
  chordfs restore chordfs.kit
  chordfs restore chordfs.kit --lost --peer friend.example.org:7440")]
    Restore {
        /// The file that `chordfs backup` wrote, or - for stdin
        kit: PathBuf,
        /// Also put the old machine out of the ring, and every other copy of its home
        #[arg(long)]
        lost: bool,
        /// Put it out even if some hosts would go on letting it in
        #[arg(long, requires = "lost")]
        force: bool,
    },
    /// Store files or folders in the ring, and print the id
    #[command(after_help = "Examples:
  chordfs publish app.iso
  chordfs publish dist/ --name app --keywords linux,stable --exclude '*.tmp'
  chordfs publish README.md src/ --gitignore
  tar c notes | chordfs publish - --encrypt")]
    Publish(PublishArgs),
    /// Fetch a file or a folder; run it again to resume
    #[command(after_help = "Examples:
  chordfs get chordfs:link-…
  chordfs get chordfs:link-… --into Downloads
  chordfs get app@2/README.md -o old-readme.md
  chordfs get sha256:9f86d081… --peer files.example.org:7440")]
    Get(GetArgs),
    /// Give files to one friend straight from this machine, with no ring; ends once they have arrived
    #[command(after_help = "Examples:
  chordfs send holiday.mp4
  chordfs send photos/ --port-map")]
    Send(SendArgs),
    /// Write a file, or part of one, to stdout
    #[command(after_help = "Example:\n  chordfs cat app/app.log --offset 1M --length 500")]
    Cat {
        #[command(flatten)]
        what: What,
        /// Start this many bytes in
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
        offset: u64,
        /// Write at most this many bytes
        #[arg(long, value_name = "N", value_parser = parse_size)]
        length: Option<u64>,
        #[command(flatten)]
        wait: Wait,
    },
    /// List a folder
    Ls(What),
    /// Print the id that `publish` would, offline, storing nothing
    Hash(InputArgs),
    /// Show the verdict on health, and this home's node and store
    Status,
    /// Check reachability, relays, disk, clocks, versions and copies, and say what to do
    Doctor,
    /// Walk the ring, and list its hosts and its room
    Ring,
    /// Find the host that is responsible for a key
    Lookup {
        /// Any text; it sits at its SHA-1
        key: OsString,
    },
    /// Count the copies of every block on live hosts, name the files at risk, and tell the lease
    Check {
        #[command(flatten)]
        what: What,
        /// Rebuild what is lost from parity, and store it again
        #[arg(long)]
        repair: bool,
    },
    /// List what this home mirrors, and what any home has published with its key
    List,
    /// Stop renewing a publication; its copies stay until their leases end
    Unpublish {
        #[command(flatten)]
        what: What,
        /// Also end its leases, so that hosts can free the space
        #[arg(long)]
        now: bool,
    },
    /// Free the space of expired blocks and surplus copies
    Gc {
        /// Also tell what is kept for no known member, such as what chordfs 0.1 stored
        #[arg(long)]
        unowned: bool,
        /// Drop that too, although someone may still want it
        #[arg(long, requires = "unowned")]
        force: bool,
    },
    /// Verify the local store, and replace damaged blocks from other hosts
    Fsck,
    /// Hand this node's blocks over, then stop it
    Leave,
    /// List the versions of a name
    History(What),
    /// Have this home's node keep a full copy alive, and follow it if it is a name
    #[command(after_help = "Examples:
  chordfs mirror chordfs:link-… --to /srv/www/app
  chordfs mirror chordfs:link-…/docs
  chordfs mirror --stop chordfs:link-…")]
    Mirror(MirrorArgs),
    /// Find what was published under all of these keywords
    Search {
        #[arg(required = true, value_name = "WORD")]
        words: Vec<String>,
    },
    /// Show content as a read-only file system, until Ctrl-C
    Mount {
        #[command(flatten)]
        what: What,
        /// The folder to mount it on
        dir: PathBuf,
        /// Let other users read it too, such as a web server's
        #[arg(long)]
        allow_other: bool,
    },
    /// Start a throwaway ring on this machine, publish, kill the publisher, and fetch
    Demo {
        /// What to publish [default: a made-up file]
        path: Option<PathBuf>,
    },
    /// Print a completion script
    #[command(
        after_help = "Example:\n  chordfs completions bash > ~/.local/share/bash-completion/completions/chordfs"
    )]
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for each command
    #[command(after_help = "Example:\n  chordfs man ~/.local/share/man/man1")]
    Man {
        /// The folder to put them in
        dir: PathBuf,
    },
}

impl Command {
    /// How long the command waits for a lost network to return.
    pub fn patience(&self) -> Duration {
        match self {
            Self::Publish(PublishArgs { wait, .. })
            | Self::Get(GetArgs { wait, .. })
            | Self::Cat { wait, .. } => wait.wait.confirmed("--wait"),
            _ => Duration::ZERO,
        }
    }
    /// Whether the command reads or writes files outside the home, with the caller's permissions.
    pub fn uses_files_of_caller(&self) -> bool {
        matches!(
            self,
            Self::Publish(_)
                | Self::Hash(_)
                | Self::Send(_)
                | Self::Get(_)
                | Self::Mount { .. }
                | Self::Backup { .. }
                | Self::Restore { .. }
                | Self::Demo { .. }
                | Self::Man { .. }
        )
    }
}

#[derive(Args)]
pub struct What {
    /// An id, a link or a name; when reading, also a checksum, and /path/inside
    #[arg(value_parser = OsStringValueParser::new().try_map(|text| Target::parse(text.as_bytes())))]
    pub target: Target,
}

#[derive(Args)]
pub struct Who {
    /// A member's id or label
    pub member: String,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Let a member expel and reset too; for admins
    Add(Who),
}

#[derive(Args)]
pub struct InviteArgs {
    /// Have it stop working after this time; whoever has joined by then stays
    #[arg(long, value_name = "TIME")]
    pub expires: Option<TypedTime>,
    /// First void every earlier invite; for admins
    #[arg(long)]
    pub reset: bool,
    /// Reset even if it may shut hosts out, as when most of them cannot be reached
    #[arg(long, requires = "reset")]
    pub force: bool,
}

#[derive(Args)]
pub struct ExpelArgs {
    /// A member's id or label, or the peer id of its node
    #[arg(required = true, value_name = "MEMBER")]
    pub members: Vec<String>,
    /// Also end its leases, so that hosts can free what only it wanted
    #[arg(long)]
    pub release: bool,
    /// Go ahead even if it holds a last copy, or if hosts that were not named may be shut out
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct NodeArgs {
    /// Join the ring of this invite; needed only the first time
    #[arg(long, value_name = "INVITE")]
    pub join: Option<String>,
    /// When founding: how many hosts keep each block [default: 3]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u8).range(1..=i64::from(BlockClient::MAX_REPLICAS)))]
    pub replicas: Option<u8>,
    /// When founding: let only members read
    #[arg(long)]
    pub private: bool,
    #[command(flatten)]
    pub settings: SettingFlags,
}

#[derive(Args)]
pub struct InputArgs {
    /// A file, a folder, or - for stdin; several become one folder that holds them
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Leave out what matches, by its name or by any path to it (repeatable)
    #[arg(long, value_name = "GLOB")]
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
    wait: TypedTime,
}

#[derive(Args)]
pub struct PublishArgs {
    #[command(flatten)]
    pub input: InputArgs,
    /// Sign it as the next version of this name
    #[arg(long)]
    pub name: Option<Label>,
    /// Keep the newest N versions that differ and are not empty, or `all`; remembered for the name
    #[arg(long, value_name = "N", requires = "name")]
    pub keep: Option<Keep>,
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
}

#[derive(Args)]
pub struct GetArgs {
    #[command(flatten)]
    pub what: What,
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
pub struct MirrorArgs {
    #[command(flatten)]
    pub what: What,
    /// Also keep this plain folder up to date; what others put into it is moved to DIR.set-aside
    #[arg(long, value_name = "DIR")]
    pub to: Option<PathBuf>,
    /// Stop mirroring it, and end its leases; a folder stays as it is
    #[arg(long, conflicts_with = "to")]
    pub stop: bool,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
