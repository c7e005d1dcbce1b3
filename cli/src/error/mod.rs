//! Why an operation failed.

pub mod reason;

use std::{
    io,
    path::{Path, PathBuf},
};

use chordfs_blockstore::{Error as StorageError, StoreError};
use chordfs_chord::{
    Addr, Charter, Error as RingError,
    group::{DecreeError, MemberId, RedeemError, VoucherRefusal},
    p2p::StartError,
    word::WordError,
};
use chordfs_fs_layer::{Error as FileError, Label, ParseError};
use serde::{Deserialize, Serialize};

use crate::shortage::Shortage;

/// The result of everything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The broad cause of an [`Error`]. The numbers are the exit codes of the `chordfs` command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A failure that fits none of the other kinds.
    Failed = 1,
    /// An argument or a setting makes no sense.
    Usage = 2,
    /// The ring or the home has no such thing.
    NotFound = 3,
    /// No member of the ring answered.
    Unreachable = 4,
    /// The ring answered and said no: it is private, or it has no room.
    Refused = 5,
}

/// Why an operation failed.
///
/// A message names the cause. It names no command or flag, because the caller may have neither.
///
/// A message may quote what a peer or a user wrote. [`text::report`](crate::text::report) adds the
/// causes and makes it safe to print.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the message of each variant is its description")]
pub enum Error {
    #[error(transparent)]
    Ring(#[from] RingError),
    #[error(transparent)]
    Storage(StorageError),
    #[error(transparent)]
    Files(FileError),
    #[error(transparent)]
    Parse(#[from] ParseError),
    #[error(transparent)]
    Network(#[from] StartError),
    #[error("cannot {action} {}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("the system gave no random bytes for a key")]
    Randomness(#[source] io::Error),
    /// The message says which argument, and what is wrong with it.
    #[error("{0}")]
    InvalidArgument(String),

    #[error("this user has no home folder")]
    NoDefaultHome,
    #[error("{} was written by a newer chordfs; upgrade to use it", .0.display())]
    NewerHome(PathBuf),
    #[error("{} is damaged", path.display())]
    DamagedFile { path: PathBuf, source: serde_json::Error },
    #[error("cannot use {}", path.display())]
    DamagedKey { path: PathBuf, source: WordError },
    #[error("{}, line {line}: {problem}", path.display())]
    InvalidConfig { path: PathBuf, line: usize, problem: String },
    #[error("{} is neither UTF-8 nor UTF-16", .0.display())]
    ConfigEncoding(PathBuf),
    #[error(
        "{} belongs to another user, and root would leave files there that they cannot use; start its node, or run this with `sudo -u {user}`",
        home.display()
    )]
    OtherOwner { home: PathBuf, user: String },
    #[error("cannot open {}", path.display())]
    OpenStore { path: PathBuf, source: StoreError },
    #[error(
        "another chordfs command is using {}",
        .0.display()
    )]
    StoreInUse(PathBuf),

    #[error("the home {} is in use: {why}", home.display())]
    HomeInUse { home: PathBuf, why: &'static str },
    /// Several copies were demanded of a home that has only its own store.
    #[error("this home knows no host, so it could keep only one copy, on this machine")]
    NoOtherHost,
    /// A file has changed or gone while it was being sent. Only the sender knows which.
    #[error("{} was changed or removed while it was being sent; it must be sent again", .0.as_deref().map_or("one of the sender's files".into(), |path| chordfs_fs_layer::Printable::path(path).to_string()))]
    ChangedWhileSent(Option<PathBuf>),
    /// The sender has stopped before everything had arrived.
    #[error("the sender has stopped before everything had arrived")]
    SendingStopped,
    /// Nobody answers at the addresses in a sender's link.
    #[error("the sender does not answer: its link works only while `chordfs send` runs{}", if *.is_only_local { ", and only on the sender's own network" } else { "" })]
    SenderGone {
        /// Whether the link has only private addresses.
        is_only_local: bool,
    },
    /// The text is no token, or no backup kit. The message never quotes it, because it is a secret.
    #[error(transparent)]
    SecretWord(WordError),
    #[error("this home has no ring and has published nothing, so it has nothing to back up")]
    NothingToBackUp,
    #[error(
        "this kit has no recovery key, because it was not the member's first kit, so it cannot put the old machine out"
    )]
    NoRecoveryKey,
    /// Putting a lost machine out would not work everywhere. The message says why.
    #[error("{0}")]
    RecoveryWouldFail(String),
    #[error(
        "the keys are restored, but not yet the list of publications, because no host of the ring has answered"
    )]
    RestoredOffline,
    #[error("the publisher key is restored, but the kit's member is out of the ring")]
    RestoredAsOutsider,
    #[error("this machine was reported lost, and its member has moved to a new key")]
    Replaced,
    #[error("an admin has ended the leases of this publisher key for good, so hosts would keep nothing; to publish under a new key, delete {} and the folder `catalogue` beside it", .0.display())]
    PublisherReleased(PathBuf),

    #[error("the home {} belongs to another ring", .0.display())]
    OtherRing(PathBuf),
    #[error(
        "the number of copies and privacy are settled when a ring is founded, and this is a {} ring whose number of copies is {}",
        if .0.private { "private" } else { "public" },
        .0.replicas
    )]
    CharterIsSettled(Charter),
    #[error("this home is not one of its members")]
    NotMember,
    #[error("an admin has expelled this home from its ring")]
    Expelled,
    #[error("an admin has expelled or reset without knowing of this home, so it is no member now")]
    Unlisted,
    #[error(transparent)]
    Invitation(VoucherRefusal),
    #[error("no host answered that can redeem an invite that expires")]
    NoRedeemer,
    #[error(transparent)]
    Decree(#[from] DecreeError),
    #[error("this ring was founded with chordfs 0.1, and has no admin yet")]
    NoAdmin,
    #[error("this ring's first admin is its founder, {0}")]
    HasFounder(MemberId),
    #[error(
        "this home trusts {admin}, and trusting another would undo their expulsions here; if you mean that, stop the node and delete {}", roster.display()
    )]
    TrustIsSettled { admin: MemberId, roster: PathBuf },
    #[error("no member has the id or label `{0}`")]
    NoSuchMember(String),
    /// Expelling or resetting at this moment would do harm. The message describes the harm and what
    /// to do first.
    #[error("{0}")]
    EpochWouldHarm(String),
    #[error("this home knows no member to join through")]
    NoKnownMember,
    #[error("this link names no member, because no node was running when it was made")]
    LinkWithoutMembers,
    /// Nobody answered at the addresses of an invite or a link, and all of them are private.
    #[error(
        "{cause}. This {word} holds only private addresses, which work only within its maker's own network"
    )]
    OnlyPrivateAddrs { word: &'static str, cause: RingError },
    /// Nobody answered at the addresses of an invite, although some are public.
    #[error(
        "{0}. Ask the invite's maker whether that node runs, and whether its router and firewall let TCP and UDP through to that port"
    )]
    InviteUnanswered(RingError),

    #[error(
        "this home has published no name `{}`; someone else's is written PUBLISHER:NAME",
        .0.as_str()
    )]
    NoSuchName(Label),
    #[error("this home does not publish that")]
    NotPublished,
    /// An id selected a plain (unnamed) copy that the home does not have. The string lists the
    /// named versions that have the same content.
    #[error(
        "this home publishes no plain copy of that, only {0}; to withdraw a version, give its name"
    )]
    OnlyUnderNames(String),
    #[error(
"the name `{}` is encrypted, and keywords or checksums would give it away",
.0.as_str()
)]
    NameIsEncrypted(Label),
    #[error("{} holds secrets of chordfs (a key, a backup kit or a token), and is not published", .0.display())]
    Secret(PathBuf),
    /// Too few hosts took a copy. The message names the hosts that were full or failed.
    #[error("{cause}{}. {remedy}", shortage.in_brackets())]
    TooFewCopies { cause: StorageError, shortage: Shortage, remedy: String },
    /// A download lacks blocks of these paths, and has kept everything else. An empty path stands
    /// for the whole download.
    #[error("{cause}{}. The rest is kept, and the same command takes it up", in_paths(paths))]
    Lost { cause: FileError, paths: Vec<Vec<u8>> },
    /// Writing to this path would destroy something that the caller probably did not mean to
    /// replace.
    #[error("{} {reason}", path.display())]
    Destination { path: PathBuf, reason: String },

    #[error("this home watches no folder for the name `{}`", .0.as_str())]
    NotWatched(Label),
    #[error("this home has no such web address; it may have expired, or been revoked")]
    NoSuchUrl,
    #[error("this home's node serves no web pages, because its setting `http` is off")]
    NoGateway,
    #[error("the node cannot run with this value, and has the earlier one again: {0}")]
    SettingUndone(String),
    #[error("the watched folder {} has no files any more", .0.display())]
    WatchedFolderEmpty(PathBuf),
    #[error("{} is empty, and the name's newest version is not; nothing was published", .0.display())]
    FolderEmptied(PathBuf),
    /// Publishing the folder would take much away from the name.
    #[error("{} holds {} version {version}, which this watch has not published. Fetch that version into it first. To replace that version all the same, {}", folder.display(), if *is_new_watch { "less than half as much as" } else { "less than" }, if *is_new_watch { "publish it once without watching it" } else { "start the watch again" })]
    FolderBehind { folder: PathBuf, version: u64, is_new_watch: bool },
    #[error("no member with the label `{member}` lists a name `{}`", name.as_str())]
    NotListed { member: String, name: Label },
    #[error(
        "the label `{0}` now belongs to another publisher key than the one that this home knows it by"
    )]
    LabelChanged(String),
    #[error("several members have the label `{0}`")]
    LabelAmbiguous(String),
    #[error("the ring no longer has all of version {0}")]
    VersionGone(u64),
    #[error("those patterns choose nothing of that folder")]
    NothingChosen,

    #[error("this home does not mirror that")]
    NotMirrored,
    #[error("another mirror keeps {} already", .0.display())]
    MirrorFolderTaken(PathBuf),
    #[error(
        "its folder is paused, because the drive at {} is not mounted; if that is for good, mirror to that folder again",
        .0.display()
    )]
    DriveUnmounted(PathBuf),
    #[error("that link is from another ring, and a node mirrors only its own")]
    ForeignMirror(#[source] Box<Error>),
    #[error("the mirror is not whole yet, and the node keeps trying")]
    MirrorIncomplete(#[source] Box<Error>),
    #[error("the mirror was stopped")]
    MirrorStopped,

    #[error("a node is already running on the home {}", .0.display())]
    AlreadyRunning(PathBuf),
    #[error("this needs the home's node, which is not running")]
    NotRunning,
    #[error("this node has no place in the ring, because other members cannot reach it")]
    NoPosition,
    #[error(
        "another node with the same key is running at {addr}, so one of the two homes is a copy. In the copy, stop the node and delete {}; it gets a key of its own at its next start",
        key_file.display()
    )]
    DuplicateNode { addr: Addr, key_file: PathBuf },
    #[error("cannot serve HTTP on {addr}")]
    HttpPort { addr: Addr, source: io::Error },
    #[error(
        "this home's node still runs an earlier release, which cannot do this; restart the node first"
    )]
    EarlierNode,
    #[error(
        "this node cannot be paused, because it does not run in the process that serves the app"
    )]
    CannotPause,
    #[error("this node is of an earlier release; end it where it was started")]
    CannotStop,
    #[error("the home was deleted or overwritten while the service was running")]
    HomeReplaced,
    #[error("the node of this home is paused")]
    Paused,
    #[error("cannot {action} the service")]
    Service { action: &'static str, source: io::Error },
    #[error("the node does not answer")]
    NodeSilent,
    #[error("the node stopped before it was done")]
    NodeStopped(#[source] io::Error),
    /// The home's node performed the operation on request, and reported this failure.
    #[error("{message}")]
    InNode { kind: ErrorKind, message: String },
    /// FUSE is not available. The message says what to do.
    #[error("{0}")]
    NoFuse(&'static str),
}

impl Error {
    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Parse(_)
            | Self::InvalidArgument(_)
            | Self::InvalidConfig { .. }
            | Self::NameIsEncrypted(_)
            | Self::OtherRing(_)
            | Self::SecretWord(_)
            | Self::NothingToBackUp
            | Self::NoGateway
            | Self::HasFounder(_)
            | Self::TrustIsSettled { .. }
            | Self::CharterIsSettled(_) => ErrorKind::Usage,
            Self::Files(FileError::NotFound(_))
            | Self::NoSuchName(_)
            | Self::NoSuchMember(_)
            | Self::Decree(DecreeError::NoSuchMember(_))
            | Self::OnlyUnderNames(_)
            | Self::NotPublished
            | Self::NotWatched(_)
            | Self::NoSuchUrl
            | Self::NotListed { .. }
            | Self::VersionGone(_)
            | Self::NothingChosen
            | Self::NotMirrored => ErrorKind::NotFound,
            Self::Ring(RingError::NotMember)
            | Self::NotMember
            | Self::Expelled
            | Self::Replaced
            | Self::HomeInUse { .. }
            | Self::NoOtherHost
            | Self::NoRecoveryKey
            | Self::RecoveryWouldFail(_)
            | Self::RestoredAsOutsider
            | Self::PublisherReleased(_)
            | Self::Unlisted
            | Self::Invitation(_)
            | Self::Decree(_)
            | Self::NoAdmin
            | Self::LabelChanged(_)
            | Self::LabelAmbiguous(_)
            | Self::EpochWouldHarm(_)
            | Self::TooFewCopies { .. }
            | Self::Files(FileError::Outlasted)
            | Self::Storage(
                StorageError::NoRoom { .. }
                | StorageError::TooFewHosts { .. }
                | StorageError::Shadowed
                | StorageError::LastCopy(_)
                | StorageError::Store(StoreError::Full),
            ) => ErrorKind::Refused,
            Self::Ring(_)
            | Self::NoKnownMember
            | Self::NoRedeemer
            | Self::RestoredOffline
            | Self::SenderGone { .. }
            | Self::LinkWithoutMembers
            | Self::InviteUnanswered(_)
            | Self::OnlyPrivateAddrs { .. } => ErrorKind::Unreachable,
            Self::ForeignMirror(cause) | Self::MirrorIncomplete(cause) => cause.kind(),
            Self::InNode { kind, .. } => *kind,
            _ => ErrorKind::Failed,
        }
    }
}

fn in_paths(paths: &[Vec<u8>]) -> String {
    const MAX_NAMED: usize = 20;
    let named = paths.iter().filter(|path| !path.is_empty()).take(MAX_NAMED);
    let named: Vec<_> = named.map(|path| String::from_utf8_lossy(path)).collect();
    let more = if paths.len() > MAX_NAMED { ", and more, which a check lists" } else { "" };
    if named.is_empty() {
        String::new()
    } else {
        format!(". Incomplete are {}{more}", named.join(", "))
    }
}

// Each layer wraps the errors of the layer below. These conversions unwrap them again, so that a
// caller finds an unreachable ring under `Error::Ring` whichever layer noticed it.
impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Ring(error) => Self::Ring(error),
            other => Self::Storage(other),
        }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Storage(error) => error.into(),
            other => Self::Files(other),
        }
    }
}

impl From<RedeemError> for Error {
    fn from(error: RedeemError) -> Self {
        match error {
            RedeemError::Refused(why) => Self::Invitation(why),
            RedeemError::Ring(error) => Self::Ring(error),
        }
    }
}

/// Adds to an I/O error what was being done, and to which path.
pub(crate) trait IoContext<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| Error::Io { action, path: path.into(), source: error.into() })
    }
}
