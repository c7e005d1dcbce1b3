//! Stores a small value in several blocks. Each block starts with a different salt byte, which
//! changes its hash and so its place on the ring.

use bytes::Bytes;
use chordfs_blockstore::{Block, BlockClient, BlockHash, Want};
use serde::{Deserialize, Serialize};

use crate::Error;

/// If half the hosts fail, the chance of losing all of these copies is about three in a million.
pub(crate) const COPIES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Copies {
    pub hashes: [BlockHash; COPIES],
    len: u32,
}

impl Copies {
    pub fn of(body: &[u8]) -> (Self, [Block; COPIES]) {
        let blocks = std::array::from_fn(|salt| Block::new([&[salt as u8], body].concat().into()));
        (Self { hashes: blocks.each_ref().map(Block::hash), len: body.len() as u32 }, blocks)
    }

    /// Fetches the body of each entry of `all` from any copy that is available. A body is `None` if
    /// no copy is found, or if it is longer than `max_len`.
    pub async fn fetch(
        client: &BlockClient,
        all: &[Self],
        max_len: usize,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let mut bodies = vec![None; all.len()];
        // Silent hosts are waited for only if no other host has any of the copies.
        let clients = [&client.impatient(), client];
        for (client, salt) in
            clients.into_iter().flat_map(|client| (0..COPIES).map(move |salt| (client, salt)))
        {
            let lacking: Vec<_> = (0..all.len()).filter(|at| bodies[*at].is_none()).collect();
            let want = |at: &usize| Want {
                hash: all[*at].hashes[salt],
                max_len: 1 + max_len.min(all[*at].len as usize),
            };
            let found = client.try_get(&lacking.iter().map(want).collect::<Vec<_>>()).await?;
            for (at, block) in lacking.into_iter().zip(found) {
                bodies[at] =
                    block.and_then(|block| block.data().get(1..).map(Bytes::copy_from_slice));
            }
        }
        Ok(bodies)
    }
}
