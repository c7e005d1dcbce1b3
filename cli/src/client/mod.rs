//! Everything that a member or a stranger does with a ring, other than hosting a share of it.

mod admin;
mod backup;
mod destination;
mod diff;
mod doctor;
mod epoch_harms;
mod fit;
mod forget;
mod get;
mod going_back;
mod history;
mod kit;
mod list;
mod members;
mod mirror;
mod names;
mod preview;
mod publish;
mod read;
mod registry;
mod restore;
mod ring;
mod settings;
mod store;
mod token;
mod unpublish;
mod upload;
mod urls;
mod watch;

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::{Arc, Weak},
    time::Duration,
};

use chordfs_chord::{Addr, group::Group};
use chordfs_fs_layer::{Link, Pointer, Subject, Target};

use crate::{
    error::Result,
    home::{Home, Settings},
    session::{Session, resolve::full_name},
    text::invalid,
};

pub(crate) use self::publish::check_is_no_secret;
#[cfg(feature = "http")]
pub(crate) use self::urls::URL_PREFIX;
pub use self::{
    admin::{Epoch, EpochOptions},
    backup::BackedUp,
    diff::{Differences, Side},
    doctor::{Diagnosis, Problem},
    get::{Fetched, GetOptions, Seed},
    going_back::Restored,
    history::{History, HistoryEntry, MirrorSeen},
    kit::Kit,
    members::{MemberEntry, Members},
    mirror::{MirrorOptions, Mirrored},
    preview::PublishPreview,
    publish::{Keep, PublishOptions, Published},
    read::{Reader, SearchHit, SearchResults},
    restore::{Recovered, RestoreOptions},
    settings::Effect,
    token::{TOKEN_VARIABLE, Token},
    unpublish::{UnpublishOptions, Unpublished},
    urls::{Audience, ShortUrl},
};

/// Publishes, fetches and manages on behalf of a [`Home`]. Cheap to clone.
///
/// It takes no position in the ring and holds no connection. Each operation reaches the ring
/// through the addresses in a link, the [peers](Self::with_peers) that were given, the home's
/// running node or the members that the home knows. With none of those it works on the home's own
/// store.
///
/// Any operation that needs the ring can fail with a [`kind`](crate::Error::kind) of `Unreachable`,
/// or of `Refused` if the ring is private and this home is not in it.
#[derive(Clone, Debug)]
pub struct Client {
    home: Home,
    peers: Vec<Addr>,
    patience: Duration,
    limits: Arc<Settings>,
    /// The session of the home's node, if the node runs in this process and shares its session.
    node_session: Weak<Session>,
}

// The released type had these traits. A panic cannot leave the shared session half-changed in a way
// that matters, because the session holds only connections and caches.
impl UnwindSafe for Client {}
impl RefUnwindSafe for Client {}

/// Identifies a whole publication in the home's lists of publications and mirrors.
struct Reference {
    pointer: Pointer,
    /// Selects one version of a name. `None` means all versions.
    version: Option<u64>,
}

impl Client {
    /// A client with the keys and the membership of `home`.
    pub fn new(home: &Home) -> Self {
        Self {
            home: home.clone(),
            peers: Vec::new(),
            patience: Duration::ZERO,
            limits: Arc::default(),
            node_session: Weak::new(),
        }
    }

    /// Reaches the ring through these members, instead of the members that the home knows.
    #[must_use]
    pub fn with_peers(self, peers: Vec<Addr>) -> Self {
        Self { peers, ..self }
    }

    /// Makes a publish or a read that is under way wait up to `patience` each time the network is
    /// lost, and then continue. By default the operation fails at once.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Holds each operation to the settings `limit-up` and `limit-down` of `limits`. What passes between
    /// the client and its own home's node does not count.
    #[must_use]
    pub fn with_limits(self, limits: Settings) -> Self {
        Self { limits: Arc::new(limits), ..self }
    }

    /// The home that this client acts for.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Makes the client use `node_session` instead of connecting, for as long as that session
    /// exists.
    pub(crate) fn over(self, node_session: Weak<Session>) -> Self {
        Self { node_session, ..self }
    }

    /// A session with the ring of the link of `target`, or with the home's own ring if there is no link.
    async fn session_to_read(&self, target: Option<&Target>) -> Result<Session> {
        let link = target.and_then(|target| target.link.as_ref());
        match self
            .shared_session()
            .filter(|(_, group)| link.is_none_or(|link| link.ring == group.ring().tag()))
        {
            Some((session, _)) => Ok(session),
            None => Ok(Session::to_read(&self.home, &self.peers, target)
                .await?
                .limited_by(&self.limits)),
        }
    }

    /// A session for operations that only members may perform.
    async fn member_session(&self) -> Result<(Session, Arc<Group>)> {
        match self.shared_session() {
            Some(shared) => Ok(shared),
            None => {
                let (session, group) = Session::as_member(&self.home, &self.peers).await?;
                Ok((session.limited_by(&self.limits), group))
            }
        }
    }

    fn shared_session(&self) -> Option<(Session, Arc<Group>)> {
        let session = self.node_session.upgrade().filter(|_| self.peers.is_empty())?;
        Some((session.for_operation(), session.group.clone()?))
    }

    async fn reference(&self, target: &Target) -> Result<Reference> {
        let (pointer, version) = match &target.subject {
            Subject::Id(id) | Subject::Hex(id) => (Pointer::Id(*id), None),
            Subject::Name { publisher, label, version } => {
                (Pointer::Name(full_name(&self.home, *publisher, label).await?), *version)
            }
            Subject::Checksum(_) => {
                return Err(invalid("this takes an id, a link or a name, not a checksum"));
            }
        };
        Ok(Reference { pointer, version })
    }
}

/// Fails for the link of a sender, which has no copies to count or to mirror.
fn check_is_in_ring(target: &Target) -> Result<()> {
    match target.link.as_ref().and_then(Link::sender) {
        Some(_) => Err(invalid(
            "that link leads straight to a sender and not into a ring, so it can only be fetched",
        )),
        None => Ok(()),
    }
}
