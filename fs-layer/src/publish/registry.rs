//! What a publish needs of the home that it runs in.

use std::fmt::Display;

use chordfs_blockstore::{BlockHash, Host};

use super::publication::Publication;
use crate::{Error, KeptContent, Link, Name, Version};

/// A home's lasting record of its publications. The command keeps it in the home's folder, and the
/// simulator in memory. A write must be on disk when its method returns.
pub trait Registry: Sync {
    /// Why the record could not be read or written.
    type Error: From<Error> + Display + Send;
    /// What [`kept`](Self::kept) gives.
    type Kept: KeptContent<Error = Self::Error>;

    /// Whether the home has a publication with this [key](Publication::key).
    fn has(&self, key: String) -> impl Future<Output = bool> + Send;

    /// The home's publications of `name`, the oldest first.
    fn versions_of(
        &self,
        name: &Name,
    ) -> impl Future<Output = Result<Vec<Publication>, Self::Error>> + Send;

    /// Adds `publication`, or replaces the one with the same key.
    fn save(
        &self,
        publication: Publication,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Removes `publications`. Their leases are left alone.
    fn remove(
        &self,
        publications: Vec<Publication>,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// All that the home keeps alive now, its mirrors included.
    fn kept(&self) -> impl Future<Output = Result<Self::Kept, Self::Error>> + Send;

    /// Whether a running node will repeat the releases that are due. If none does, each publish does.
    fn has_node(&self) -> impl Future<Output = bool> + Send;

    /// Waits until no other process of the home is signing a name. The turn lasts until the
    /// returned value is dropped.
    fn turn_to_sign(&self) -> impl Future<Output = impl Send> + Send;

    /// The newest version of `name` that the home has seen.
    fn seen_version(&self, name: &Name) -> impl Future<Output = Option<Version>> + Send;

    /// Notes that the home has seen `version` of `name`.
    fn note_seen(&self, name: &Name, version: &Version) -> impl Future<Output = ()> + Send;

    /// The hosts to which a link to `id` should send its readers, the best first.
    fn hosts_for(
        &self,
        id: BlockHash,
    ) -> impl Future<Output = Result<Vec<Host>, Self::Error>> + Send;

    /// Gives `link` the addresses through which a reader reaches `hosts`.
    fn point(&self, link: &mut Link, hosts: &[Host]);

    /// Is called after each step of a publish. The simulator kills the process here.
    fn reached(&self, step: Step) -> impl Future<Output = ()> + Send {
        async move { tracing::trace!(?step, "a publish has taken a step") }
    }
}

/// The steps of a [`Transaction`](crate::Transaction), in order, each with what it leaves behind if
/// the process is killed just after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// The blocks are in the ring under the upload's own leases, which end within an hour.
    Stored,
    /// The ledger has an empty lease set for it, which is dropped after half an hour.
    Begun,
    /// The ledger lists the items as pending, so a release spares them for half an hour.
    Listed,
    /// The items have their full lease. It is ended once the ledger has waited for that half hour.
    Leased,
    /// The ledger has filed the items. They stay for the whole lease, unless the user releases them.
    Filed,
    /// The name leads to the new version, which the home does not yet renew.
    Signed,
    /// The keywords lead to it too, and the ledger lists all of its records.
    Indexed,
    /// The home has the publication, and renews it from now on.
    Saved,
    /// No release that ran meanwhile has cost it a lease.
    Settled,
    /// The upload's own leases have ended.
    DraftEnded,
    /// The home has dropped the versions that it no longer keeps, and has yet to end their leases.
    Pruned,
}

impl Step {
    /// Every step, in order.
    pub const ALL: [Self; 11] = {
        use Step::*;
        [Stored, Begun, Listed, Leased, Filed, Signed, Indexed, Saved, Settled, DraftEnded, Pruned]
    };
}
