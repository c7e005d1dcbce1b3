//! The command line. Its doc comments are the `--help`.

mod content;
mod node;
mod target;

use std::{ffi::OsString, path::PathBuf, time::Duration};

use chordfs::{
    Addr, Label,
    text::{parse_peer_addr, parse_size},
};
use clap::{ArgAction, Parser, Subcommand};

pub use self::{
    content::{DiffArgs, GetArgs, InputArgs, MirrorArgs, PublishArgs, SendArgs, Wait},
    node::{AdminCommand, ExpelArgs, InviteArgs, NodeArgs, ServiceCommand, SetArgs, UrlArgs, Who},
    target::{TypedTarget, What},
};
use crate::times::TypedTime;

const EXAMPLES: &str = "Examples:
  chordfs ui                     open the app in a browser
  chordfs demo                   watch a file outlive its publisher, on this machine
  chordfs node                   found a ring, or run this home's member again
  chordfs service install        run the node in the background, at every login
  chordfs invite                 print what a friend gives to `chordfs node --join`
  chordfs publish photos/        store a folder in the ring, and print its link
  chordfs get chordfs:link-…     fetch it anywhere, member or not

A TARGET is an id, a link, a name (NAME, LABEL:NAME or PUBLISHER:NAME, with @N for a
version) or a checksum (sha256:HEX, blake3:HEX), and may end in /path/inside.

With a token in CHORDFS_TOKEN, an empty home publishes as the home that made the token.

Exit codes: 1 failed, 2 wrong usage, 3 not found, 4 ring unreachable, 5 refused.";

/// Peer-to-peer file sharing that keeps a file after its publisher leaves
#[derive(Parser)]
#[command(name = "chordfs", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Where keys, settings and blocks are kept [default: chordfs in this user's data folder]
    #[arg(
        long,
        global = true,
        env = "CHORDFS_HOME",
        value_name = "DIR",
        help_heading = "Global options"
    )]
    pub home: Option<OsString>,
    /// Use a further home by this name, with a port of its own, as for a second group
    #[arg(long, global = true, value_name = "NAME", help_heading = "Global options")]
    pub profile: Option<String>,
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
    /// Open the app in a browser, and run the node if none is running
    Ui {
        /// Only print the app's address
        #[arg(long)]
        no_open: bool,
        /// Leave the app and the node running in the background, as `service start` does
        #[arg(long)]
        background: bool,
    },
    /// Run a member of the ring in the foreground; with no ring yet, found one
    #[command(after_help = "Settings are remembered in the home's config.toml.

Examples:
  chordfs node --quota 100G
  chordfs node --join chordfs:invite-… --http 127.0.0.1:8080")]
    Node(Box<NodeArgs>),
    /// Run the node and the app in the background, and at every login
    #[command(subcommand)]
    Service(ServiceCommand),
    /// End the running node and its app; the blocks stay
    Stop,
    /// Take the running node off the network, and hold the app's transfers back
    #[command(after_help = "Example:\n  chordfs pause --for 2h")]
    Pause {
        /// Resume by itself after this time
        #[arg(long = "for", value_name = "TIME")]
        time: Option<TypedTime>,
    },
    /// End a pause
    Resume,
    /// Change a setting of the node at once, and save it; with no KEY, list the settings
    #[command(after_help = "`chordfs node --help` explains each setting.

Examples:
  chordfs set quota 100G
  chordfs set limit-up off
  chordfs set label --default")]
    Set(SetArgs),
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
  chordfs publish Pictures/ --name photos --listed --watch
  tar c notes | chordfs publish - --encrypt")]
    Publish(Box<PublishArgs>),
    /// Stop publishing a watched folder's changes; its versions stay
    Unwatch {
        /// The name that was given to `publish --watch`
        name: Label,
    },
    /// Fetch a file or a folder; run it again to resume
    #[command(after_help = "Examples:
  chordfs get chordfs:link-…
  chordfs get chordfs:link-… --into Downloads
  chordfs get mum:photos --include 2024 --exclude '*.mov'
  chordfs get app@2/README.md -o old-readme.md
  chordfs get sha256:9f86d081… --peer files.example.org:7440")]
    Get(GetArgs),
    /// Give files to one friend straight from this machine, with no ring; ends once they have arrived
    #[command(after_help = "Examples:
  chordfs send holiday.mp4
  chordfs send photos/ --port-map")]
    Send(SendArgs),
    /// Print a short web address for someone who has no chordfs; with no TARGET, list them
    #[command(after_help = "The node's gateway answers it, so the setting `http` must be on.

Examples:
  chordfs url photos --expires 7d
  chordfs url photos/2026/beach.jpg
  chordfs url --revoke http://files.example.org/s/…")]
    Url(UrlArgs),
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
    Ls {
        #[command(flatten)]
        what: What,
        /// List its subfolders too, with whole paths
        #[arg(short = 'R', long)]
        recursive: bool,
    },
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
        /// Fetch every copy from its host, and count only those that arrive whole
        #[arg(long, conflicts_with = "repair")]
        verify: bool,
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
    /// List the versions of a name, and for your own name, who mirrors it
    History(What),
    /// List the files that differ between two versions, or between one and a local folder
    #[command(after_help = "Examples:
  chordfs diff data@1 data@2
  chordfs diff data ./data")]
    Diff(DiffArgs),
    /// Make an earlier version's content the next version of your name
    #[command(after_help = "Example:\n  chordfs revert data@3")]
    Revert {
        #[command(flatten)]
        what: What,
        /// A message for the history [default: Back to version N]
        #[arg(short, long, value_name = "TEXT")]
        message: Option<String>,
    },
    /// List the names that members have published with --listed
    Names {
        /// First forget whose key this label has meant, and accept its present holder
        #[arg(long, value_name = "LABEL")]
        forget: Option<String>,
    },
    /// Have this home's node keep a full copy alive, and follow it if it is a name
    #[command(after_help = "Examples:
  chordfs mirror chordfs:link-… --to /srv/www/app
  chordfs mirror chordfs:link-…/docs
  chordfs mirror --all --to /srv/family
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
            Self::Publish(args) => args.wait.wait.confirmed("--wait"),
            Self::Get(GetArgs { wait, .. }) | Self::Cat { wait, .. } => {
                wait.wait.confirmed("--wait")
            }
            _ => Duration::ZERO,
        }
    }

    /// The rate limits on the command's own traffic with the hosts.
    pub fn limits(&self) -> chordfs::Result<chordfs::Settings> {
        let (up, down) = match self {
            Self::Publish(args) => (args.limit_up.as_ref(), args.limit_down.as_ref()),
            // Its limit on sending is for other readers, so the download applies that one.
            Self::Get(args) => (None, args.limit_down.as_ref()),
            _ => (None, None),
        };
        let mut limits = chordfs::Settings::default();
        for (name, rate) in [("limit-up", up), ("limit-down", down)] {
            rate.map(|rate| limits.set(name, rate)).transpose()?;
        }
        Ok(limits)
    }

    /// Whether the command is one with which people begin a new home.
    pub fn begins_home(&self) -> bool {
        matches!(
            self,
            Self::Node(_)
                | Self::Ui { .. }
                | Self::Join { .. }
                | Self::Restore { .. }
                | Self::Set(SetArgs { key: Some(_), .. })
                | Self::Service(ServiceCommand::Install | ServiceCommand::Start)
        )
    }

    /// Whether the command reads or writes files outside the home, with the caller's permissions.
    pub fn uses_files_of_caller(&self) -> bool {
        matches!(
            self,
            Self::Publish(_)
                | Self::Hash(_)
                | Self::Diff(_)
                | Self::Send(_)
                | Self::Get(_)
                | Self::Mount { .. }
                | Self::Backup { .. }
                | Self::Restore { .. }
                | Self::Service(
                    ServiceCommand::Install | ServiceCommand::Start | ServiceCommand::Remove
                )
                | Self::Ui { background: true, .. }
                | Self::Demo { .. }
                | Self::Man { .. }
        )
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
