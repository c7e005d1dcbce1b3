//! Finding a file by the checksum that `sha256sum` or `b3sum` prints.
//!
//! Any member may record that a checksum belongs to some content, so a record is only a hint. A
//! reader tries the hints in turn until it finds a file whose bytes really have the checksum.

use chordfs_blockstore::{Identity, Lease, Record, Topic, encode, offload};
use futures::TryStreamExt;

use crate::{
    Error, File, Files, Root, Tree, TreeNode,
    format::{
        checksum::{Checksum, Sums},
        manifest::{Manifest, check_part},
        tree_node::Part,
    },
    hints::{MAX_PAGES, put_hints},
};

/// An upper bound on the encoded length of a [`Part`].
const MAX_HINT_LEN: usize = 128;
const READ_AHEAD: usize = 16;

impl Checksum {
    fn topic(&self, page: u8) -> Topic {
        Topic::shared(blake3::derive_key(
            "chordfs checksum topic v1",
            format!("{self} {page}").as_bytes(),
        ))
    }
}

impl Files {
    /// Reads through each file that is said to have one of `checksums`, and returns the first that
    /// has it, with the tree through which to read it.
    pub async fn open_by_checksum(&self, checksums: &[Checksum]) -> Result<(Tree, File), Error> {
        self.try_hints(checksums, async |tree, file| {
            let is_it = sum(&tree, &file).await?.iter().any(|sum| checksums.contains(sum));
            Ok(is_it.then_some((tree, file)))
        })
        .await
    }

    /// For each checksum of `file`, returns a record in the ring that maps the checksum to the
    /// file, if there is such a record.
    pub(crate) async fn checksum_records(
        &self,
        tree: &Tree,
        file: File,
    ) -> Result<Vec<Record>, Error> {
        let (value, mut records) = (encode(&file.content), Vec::new());
        for checksum in sum(tree, &file).await? {
            records.extend(
                self.hint_records(&checksum)
                    .await?
                    .into_iter()
                    .find(|record| *record.value() == value),
            );
        }
        Ok(records)
    }

    /// Passes each file that is claimed to have one of `checksums` to `attempt`, until `attempt`
    /// accepts a file. Smaller files are tried first, so that checking a false claim never costs
    /// more than checking the true one.
    pub(crate) async fn try_hints<T, F>(
        &self,
        checksums: &[Checksum],
        attempt: impl Fn(Tree, File) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Option<T>, Error>>,
    {
        let hints =
            futures::future::try_join_all(checksums.iter().map(|checksum| self.hints(checksum)))
                .await?;
        let mut hints = hints.concat();
        hints.sort_by_cached_key(|part| (part.size, encode(part)));
        hints.dedup();
        let wanted = checksums.iter().map(Checksum::to_string).collect::<Vec<_>>().join(" or ");
        let mut failure = Error::NotFound(format!("file with the checksum {wanted}"));
        for content in hints {
            let file = File { content, is_executable: false };
            // If the file was published on its own, this is its id, which is needed to find its
            // parity.
            let id = Manifest::Root(TreeNode::File(file)).into_block(None).0.hash();
            match attempt(self.tree(Root::plain(id)), file).await {
                Ok(Some(accepted)) => return Ok(accepted),
                Ok(None) | Err(Error::Malformed(_) | Error::Encrypted | Error::Newer) => {}
                Err(error @ (Error::Incomplete(_) | Error::Storage(_))) => failure = error,
                Err(error) => return Err(error),
            }
        }
        Err(failure)
    }

    async fn hints(&self, checksum: &Checksum) -> Result<Vec<Part>, Error> {
        let records = self.hint_records(checksum).await?;
        let parts = records.iter().flat_map(|record| postcard::from_bytes::<Part>(record.value()));
        Ok(parts.filter(|part| check_part(part).is_ok()).collect())
    }

    pub(crate) async fn hint_records(&self, checksum: &Checksum) -> Result<Vec<Record>, Error> {
        let mut records = Vec::new();
        for page in 0..MAX_PAGES {
            let found = self.client.records(checksum.topic(page)).await?.records;
            // Stop only at an empty page. Records expire, so a page that once overflowed into the
            // next may have room again.
            if found.is_empty() {
                break;
            }
            records.extend(found.into_iter().filter(|record| record.value().len() <= MAX_HINT_LEN));
        }
        Ok(records)
    }

    /// Records that each checksum belongs to its content, and returns the records.
    pub(crate) async fn record_checksums(
        &self,
        author: &Identity,
        hints: Vec<(Checksum, Part)>,
        lease: Lease,
    ) -> Result<Vec<Record>, Error> {
        let hints =
            hints.into_iter().map(|(checksum, content)| (checksum, encode(&content).into()));
        let stored =
            put_hints(&self.client, author, hints.collect(), Checksum::topic, lease).await?;
        stored.ok_or(Error::Contested("a checksum: too many records claim it"))
    }
}

async fn sum(tree: &Tree, file: &File) -> Result<[Checksum; 2], Error> {
    let mut pieces = std::pin::pin!(tree.read(file, 0..file.size(), READ_AHEAD));
    let mut sums = Box::<Sums>::default();
    while let Some(piece) = pieces.try_next().await? {
        let add = move || {
            sums.add(&piece);
            sums
        };
        sums = offload(add).await;
    }
    Ok(sums.finish())
}
