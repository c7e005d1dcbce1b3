//! Having hosts show the blocks that they claim.

use std::{collections::BTreeSet, sync::Arc};

use chordfs_chord::{CallError, Host, PeerId};
use parking_lot::Mutex;

use super::BlockClient;
use crate::{
    Block, BlockHash, offload,
    wire::{Answer, Got, Request},
};

/// The hosts that a [verifying](BlockClient::verifying) client has caught without a block that they claimed.
#[derive(Clone, Debug, Default)]
#[doc(hidden)]
pub struct Unproven(Arc<Mutex<BTreeSet<PeerId>>>);

impl Unproven {
    pub fn hosts(&self) -> Vec<PeerId> {
        self.0.lock().iter().copied().collect()
    }

    pub(super) fn add(&self, host: PeerId) {
        self.0.lock().insert(host);
    }
}

impl BlockClient {
    /// A handle that counts a copy only after its host has sent it.
    #[must_use]
    #[doc(hidden)]
    pub fn verifying(&self, unproven: &Unproven) -> Self {
        Self { unproven: Some(unproven.clone()), ..self.clone() }
    }

    /// For each of `blocks`, whether `host` sends it.
    pub(crate) async fn shown_by(
        &self,
        host: &Host,
        blocks: &[BlockHash],
    ) -> Result<Vec<bool>, CallError> {
        let mut shown = Vec::new();
        while let rest @ [_, ..] = &blocks[shown.len()..] {
            // The host then checks its copy first, and so drops one that has rotted.
            let request = Request::Get {
                blocks: rest.iter().map(|hash| (*hash, false)).collect(),
                reports_damage: false,
            };
            let reply = self.call(host, &request).await?;
            let (Got { answers, .. }, payloads) = (reply.head()?, reply.payloads);
            if answers.len() != rest.len() || answers[0] == Answer::Later {
                return Err(CallError::BadReply);
            }
            let mut sent = offload(|| {
                Vec::from_iter(payloads.into_iter().map(|data| Block::new(data).hash()))
            })
            .await
            .into_iter();
            let answered =
                answers.into_iter().zip(rest).take_while(|(answer, _)| *answer != Answer::Later);
            shown.extend(
                answered.map(|(answer, hash)| answer == Answer::Sent && sent.next() == Some(*hash)),
            );
        }
        Ok(shown)
    }
}
