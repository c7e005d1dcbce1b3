//! What a publish would do.

use chordfs_blockstore::{BlockHash, Identity};
use chordfs_fs_layer::{Diff, Error as FileError, Input, Name, Preview, Secret, Totals};

use super::{Client, Differences, PublishOptions, check_is_no_secret};
use crate::{
    error::{Error, ErrorKind, Result},
    home::Home,
    session::resolve::Resolver,
};

/// What a publish would store and change.
#[derive(Debug)]
#[non_exhaustive]
pub struct PublishPreview {
    /// The id that it would have. `None` if that depends on a key which the home has yet to make.
    pub id: Option<BlockHash>,
    /// How much it holds.
    pub totals: Totals,
    /// The bytes of the content that the ring lacks. Parity and times would add to them.
    pub new_bytes: u64,
    /// Whether it would be encrypted.
    pub is_encrypted: bool,
    /// The version of the name that `changes` compares with. Without one, everything counts as added.
    pub since_version: Option<u64>,
    /// How it differs from that version. `None` if it is too large to tell, or if only one of the two is
    /// encrypted, so that no block is the same.
    pub changes: Option<Differences>,
}

impl Client {
    /// Reads `input` as [`publish`](Self::publish) would, and stores nothing.
    pub async fn preview_publish(
        &self,
        input: impl Into<Input>,
        options: PublishOptions,
    ) -> Result<PublishPreview> {
        options.check()?;
        let input = input.into();
        let inspect = move |home: &Home| {
            input.paths().into_iter().try_for_each(|path| check_is_no_secret(home, path))?;
            Result::<_>::Ok((home.publisher_if_any()?, input))
        };
        let (author, input) = self.home.run(inspect).await?;
        let session = self.session_to_read(None).await?;
        let files = &session.files.with_cache();
        let mut last = None;
        if let Some((author, label)) = author.as_ref().zip(options.name) {
            let name = Name { publisher: author.peer_id(), label };
            match Resolver::for_owner(files, &self.home).version(&name, None).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                found => last = Some((found?, name.key(&Secret::of(author)))),
            }
        }
        let was_encrypted = last.as_ref().is_some_and(|(version, _)| version.is_encrypted());
        let is_encrypted = options.encrypt || (was_encrypted && !options.no_encrypt);
        let (mut pack, has_id) = (options.pack, author.is_some() || !is_encrypted);
        self.home.hide_from(&mut pack);
        if is_encrypted {
            let author = author.map_or_else(Identity::generate, Ok).map_err(Error::Randomness)?;
            pack.secret = Some(Secret::of(&author));
        }
        let Preview { packed, new_bytes, tree } = files.preview(input, pack).await?;
        let mut earlier = None;
        if let Some((version, key)) = &last {
            let (root, number) = (version.root(Some(*key)), version.number());
            match files.tree(root).top().await {
                Err(FileError::NotFound(_)) => {}
                top => earlier = Some((number, root, top?)),
            }
        }
        let is_comparable =
            earlier.as_ref().is_none_or(|(_, root, _)| root.key.is_some() == is_encrypted);
        let (since_version, mut changes) = (earlier.as_ref().map(|(number, ..)| *number), None);
        if let Some(tree) = tree.filter(|_| is_comparable) {
            let older = earlier.as_ref().map_or(tree.clone(), |(_, root, _)| files.tree(*root));
            let diff =
                Diff::new((&older, earlier.map(|(.., top)| top)), (&tree, Some(tree.top().await?)));
            changes = Some(Differences::of(diff, vec![session]));
        }
        let (id, totals) = (has_id.then_some(packed.root.id), packed.totals);
        Ok(PublishPreview { id, totals, new_bytes, is_encrypted, since_version, changes })
    }
}
