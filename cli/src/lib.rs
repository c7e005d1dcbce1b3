//! Peer-to-peer file sharing that keeps a file after its publisher leaves.
//!
//! A [`Home`] is the folder with one member's keys, settings and share of the blocks. A [`Node`]
//! serves that share to the ring. A [`Client`] publishes and fetches, with a node or without one.
//!
//! ```
//! use chordfs::{Client, GetOptions, Home, Node, NodeOptions, PublishOptions, Source};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path();
//! # std::fs::write(dir.join("notes.txt"), "hello, ring")?;
//! let options = || NodeOptions::default().listen("127.0.0.1:0".parse().expect("an address"));
//! let first = Node::start(&Home::open(dir.join("first"))?, options()).await?;
//! let invite = first.client().invite(None).await?;
//! let second = Node::start(&Home::open(dir.join("second"))?, options().join(invite)).await?;
//!
//! let notes = Source::Path(dir.join("notes.txt"));
//! let published = first.client().publish(notes, PublishOptions::default()).await?;
//! first.stop().await;
//!
//! let stranger = Client::new(&Home::open(dir.join("third"))?);
//! stranger.get(&published.link.into(), GetOptions::to(dir.join("copy.txt"))).await?;
//! # assert_eq!(std::fs::read(dir.join("copy.txt"))?, b"hello, ring");
//! # second.stop().await;
//! # Ok(())
//! # }
//! ```
//!
//! # Errors, progress and cancellation
//!
//! Every operation fails with an [`Error`], whose [`kind`](Error::kind) matches the command's exit
//! code. Long operations count their bytes in a [`Progress`], which any thread can read.
//!
//! To cancel an operation, drop its future, as `tokio::select!` and `tokio::time::timeout` do.
//! Nothing is left half-written, and repeating the call resumes where the cancelled call stopped.
//!
//! Any tokio runtime with I/O and time enabled will do. Disk work runs on its blocking threads.
//! The library installs no signal handlers and prints nothing; it logs through `tracing`.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `http` | the module `http`, with the gateway, the dashboard and the metrics, and the module `app`, with the app in the browser |
//! | `mount` | the module `mount`: content as a read-only file system, on Linux |
//! | `cli` (default) | both, and the `chordfs` command |

#[cfg(feature = "http")]
pub mod app;
mod client;
mod clock;
mod compat;
mod discovery;
mod error;
mod home;
#[cfg(feature = "http")]
pub mod http;
#[cfg(all(feature = "mount", target_os = "linux"))]
pub mod mount;
mod node;
mod places;
mod protocol;
mod random;
mod report;
mod send;
mod session;
mod shortage;
pub mod text;
mod upkeep;

pub use chordfs_blockstore::{self as blockstore, BlockHash};
pub use chordfs_chord::{self as chord, Addr, PeerId, group::Invitation};
pub use chordfs_fs_layer::{self as files, Input, Label, Level, Link, Progress, Source, Target};

pub use crate::{
    client::{
        Audience, BackedUp, Client, Diagnosis, Differences, Effect, Epoch, EpochOptions, Fetched,
        GetOptions, History, HistoryEntry, Keep, Kit, MemberEntry, Members, MirrorOptions,
        MirrorSeen, Mirrored, Problem, PublishOptions, PublishPreview, Published, Reader,
        Recovered, RestoreOptions, Restored, SearchHit, SearchResults, Seed, ShortUrl, Side,
        TOKEN_VARIABLE, Token, UnpublishOptions, Unpublished,
    },
    error::{Error, ErrorKind, Result},
    home::{Area, Home, Log, Settings},
    node::{Copies, Monitor, Node, NodeOptions},
    report::{
        health::{ProblemKind, Reason, Verdict},
        overview::{Away, Member, Overview},
        status::{ListEntry, ListKind, Reach, Role, Status},
    },
    send::{Offer, SendOptions},
    session::{
        directory::{LabelStanding, ListedName},
        resolve::{Opened, Resolver},
    },
    shortage::Shortage,
    upkeep::maintenance::{AtRisk, Collected, HandedOver, UnownedLeases, Verified},
};
// These exports are only for the `chordfs` command.
#[doc(hidden)]
pub use crate::{error::reason, shortage::remedy};
