//! `leases/`: the ledger of the items that this home leases.

use chordfs_fs_layer::Ledger;

use super::Home;
use crate::{clock::unix_time, error::Result};

impl Home {
    /// The ledger, for a caller that may change it. This closes the home to earlier releases, and
    /// blocks on disk I/O.
    pub(crate) fn ledger(&self) -> Result<Ledger> {
        self.raise_version()?;
        self.ledger_to_read()
    }

    /// Like [`ledger`](Self::ledger), but it leaves the home open to earlier releases.
    pub(crate) fn ledger_to_read(&self) -> Result<Ledger> {
        // The account is derived from the node key, so that a copied home that has been given its
        // own node key cannot end the leases of the original home.
        let node = self.node_identity()?.peer_id();
        let account = u32::from_be_bytes(std::array::from_fn(|at| node.public_key()[at]));
        Ok(Ledger::new(self.path().join("leases"), self.member_key()?, account, unix_time()))
    }
}
