//! SHA-256 checksums, for visitors who check a download with `sha256sum`.

use std::sync::Arc;

use axum::{
    body::Bytes,
    http::header,
    response::{IntoResponse, Response},
};
use chordfs_fs_layer::{Error, File, Tree, TreeNode};
use data_encoding::HEXLOWER;
use futures::{StreamExt, TryStreamExt, stream};
use hashlink::LruCache;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::{
    Responder, Result, body_of,
    members::{self, Member},
    turn,
};
use crate::{BlockHash, Opened};

const MAX_KNOWN: usize = 16_384;

/// A checksum is not stored with its file, so finding one means reading the whole file.
pub struct KnownSums(Mutex<LruCache<BlockHash, [u8; 32]>>);

impl Default for KnownSums {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_KNOWN)))
    }
}

impl Responder {
    /// The checksum of `file` in hex, if it was computed before.
    pub fn known_sha256(&self, file: &File) -> Option<String> {
        self.sums.0.lock().get(&TreeNode::File(*file).fingerprint()).map(|sum| HEXLOWER.encode(sum))
    }

    pub async fn sha256(&self, tree: &Tree, file: &File) -> Result<String, Error> {
        if let Some(sum) = self.known_sha256(file) {
            return Ok(sum);
        }
        let add = async |hasher: Sha256, piece: Bytes| Ok(hasher.chain_update(piece));
        let sum: [u8; 32] = self
            .read(tree, file, 0..file.size())
            .try_fold(Sha256::new(), add)
            .await?
            .finalize()
            .into();
        self.sums.0.lock().insert(TreeNode::File(*file).fingerprint(), sum);
        Ok(HEXLOWER.encode(&sum))
    }

    /// The lines of `sha256sum` for the file `opened`, called `name`, or for every file beneath the folder.
    pub async fn sums(
        self: &Arc<Self>,
        Opened { tree, node, .. }: Opened,
        name: &[u8],
    ) -> Result<Response> {
        let members = match node {
            TreeNode::Folder(folder) => {
                members::check_count(&folder)?;
                members::beneath(&tree, &folder, None).boxed()
            }
            node => {
                stream::iter([Ok(Member { path: name.into(), node, attributes: None })]).boxed()
            }
        };
        let (responder, turn) = (self.clone(), turn(&self.walks).await?);
        let lines = members.try_filter_map(move |Member { path, node, .. }| {
            let (responder, tree, _held) = (responder.clone(), tree.clone(), &turn);
            async move {
                let TreeNode::File(file) = node else { return Ok(None) };
                Ok(Some(line(&responder.sha256(&tree, &file).await?, &path)))
            }
        });
        Ok(([(header::CONTENT_TYPE, "text/plain; charset=utf-8")], body_of(lines).await?)
            .into_response())
    }
}

/// A line that starts with a backslash has escapes in its name, as in GNU's `sha256sum`.
fn line(sum: &str, path: &[u8]) -> Bytes {
    let escaped = Vec::from_iter(
        path.iter()
            .flat_map(|byte| match byte {
                b'\\' => b"\\\\",
                b'\n' => b"\\n",
                b'\r' => b"\\r",
                byte => std::slice::from_ref(byte),
            })
            .copied(),
    );
    let mark: &[u8] = if escaped.len() > path.len() { b"\\" } else { b"" };
    [mark, sum.as_bytes(), b"  ", &escaped, b"\n"].concat().into()
}
