//! What a publish needs of the home that it runs in.

use std::fmt::Display;

use chordfs_blockstore::{BlockHash, Host};

use crate::{Error, Link, Name, Version};

/// The home in which a publish runs, apart from its catalogue. The command implements it on the
/// home's folder, and the simulator in memory.
pub trait Registry: Sync {
    /// Why the home or the ring could not be used.
    type Error: From<Error> + Display + Send;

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
    /// The catalogue has a claim on the numbers. Other publishes pass over them.
    Claimed,
    /// The ledger has an empty lease set for it. The home gives up the claim after half an hour.
    Begun,
    /// The ledger lists the items.
    Listed,
    /// The items have their full lease. It is ended when the home gives up the claim.
    Leased,
    /// The ledger has filed the items. They stay for the whole lease, unless the user releases them
    /// or later versions displace them.
    Filed,
    /// The name leads to the new version. The next home that looks makes the claim live.
    Signed,
    /// The keywords lead to it too, and the ledger lists all of its records.
    Indexed,
    /// Its entry is live, so every node with the key renews it.
    Saved,
    /// The upload's own leases have ended.
    DraftEnded,
    /// The versions that are no longer kept are withdrawn, and their leases have yet to be ended.
    Pruned,
}

impl Step {
    /// Every step, in order.
    pub const ALL: [Self; 11] = {
        use Step::*;
        [Stored, Claimed, Begun, Listed, Leased, Filed, Signed, Indexed, Saved, DraftEnded, Pruned]
    };
}
