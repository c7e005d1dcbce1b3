//! Saving manifests that no honest publisher makes.

use std::{fs, sync::Arc};

use chordfs_blockstore::Block;
use chordfs_test_runtime::async_test;

use super::{plan::StagedPath, staging::CONTENT, *};
use crate::{
    Folder, Root, Scope, Totals,
    forge::{Forge, file},
    format::{
        manifest::Manifest,
        tree_node::{Part, PartKind, Ref},
    },
};

impl Forge {
    /// Fetches `node` by its id, and requires that a failure leaves nothing behind.
    async fn fetch(&self, node: TreeNode) -> Result<Saved, Error> {
        let scratch = tempfile::tempdir().unwrap();
        let id = self.manifest(Manifest::Root(node)).hash;
        let node = self.files.open(Root::plain(id)).await?;
        let saved =
            self.files.save(&node, &scratch.path().join("out"), &SaveOptions::default()).await;
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), usize::from(saved.is_ok()));
        saved
    }
}

#[async_test]
async fn hostile_manifests_are_refused() {
    let forge = Forge::new();
    let (text, outside) = (forge.chunk("text"), tempfile::tempdir().unwrap());
    let escape = TreeNode::Symlink(outside.path().to_str().unwrap().into());
    let inner = forge.folder(&[("x", file(text))]);
    assert_eq!(forge.fetch(TreeNode::Folder(forge.runs(&[("x", inner)]))).await.unwrap().bytes, 4);

    let index = |size, height, parts| {
        file(Part { size, kind: PartKind::Index(height, forge.manifest(Manifest::Index(parts))) })
    };
    let PartKind::Chunk(named) = text.kind else { unreachable!() };
    let claiming =
        |len: u32| file(Part { size: len.into(), kind: PartKind::Chunk(Ref { len, ..named }) });
    let zeros = |size| Part { size, kind: PartKind::Zeros };
    let mut hostile = vec![
        forge.folder(&[("a", escape.clone()), ("a", TreeNode::Folder(inner))]),
        forge.folder(&[("b", file(text)), ("a", file(text))]),
        forge.runs(&[
            ("a", forge.folder(&[("x", escape.clone())])),
            ("x", forge.folder(&[("x", TreeNode::Folder(inner))])),
        ]),
        forge.folder(&[("a", escape), ("a/x", file(text))]),
        Folder { totals: Totals { bytes: 5, ..inner.totals }, ..inner },
        Folder { page: named, ..inner },
    ];
    hostile.extend(
        ["..", ".", "", "/x", "../x", "a\0"].map(|name| forge.folder(&[(name, file(text))])),
    );
    let files = [
        claiming(3),
        claiming(5),
        index(9, 1, vec![text]),
        index(8, 1, vec![text, text]),
        index(4, 200, vec![text]),
        file(zeros(1 << 40)),
    ];
    for (case, node) in hostile.into_iter().map(TreeNode::Folder).chain(files).enumerate() {
        let outcome = forge.fetch(node).await;
        assert!(
            matches!(outcome, Err(Error::Malformed(_) | Error::Newer)),
            "case {case}: {outcome:?}"
        );
    }
    assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
}

#[async_test]
async fn a_tree_that_doubles_at_every_level_is_refused_or_walked_in_bounded_time() {
    let forge = Forge::new();
    let mut folder = forge.folder(&[]);
    for _ in 0..60 {
        folder = forge.folder(&[("a", TreeNode::Folder(folder)), ("b", TreeNode::Folder(folder))]);
    }
    let error = forge.fetch(TreeNode::Folder(folder)).await.unwrap_err();
    assert!(
        matches!(&error, Error::Io { source, .. } if source.to_string().contains("more than this disk can")),
        "{error:?}"
    );
    assert_eq!(forge.files.check(Scope::Part(TreeNode::Folder(folder))).await.unwrap().missing, 0);
}

#[test]
fn a_name_that_the_disk_says_is_taken_is_a_clash() {
    let scratch = tempfile::tempdir().unwrap();
    let staging =
        Staging::open(&scratch.path().join("out"), Block::new("".into()).hash(), Totals::default())
            .unwrap();
    let (writer, place) = (
        Writer::new(std::sync::Arc::new(staging), LocalChunks::default(), None),
        StagedPath { folder: Arc::default(), name: CONTENT.as_bytes().into() },
    );
    writer.create(&place, &plan::Shape::File { size: 3, is_executable: false }).unwrap();
    let again = writer.create(&place, &plan::Shape::File { size: 0, is_executable: false });
    assert!(matches!(again, Err(Error::Clash(_))));
    assert_eq!(fs::metadata(writer.staging.content()).unwrap().len(), 3);
}

#[cfg(unix)]
#[async_test]
async fn times_are_never_applied_through_a_symlink_or_above_the_download() {
    use std::os::unix::fs::MetadataExt;

    let (forge, scratch) = (Forge::new(), tempfile::tempdir().unwrap());
    let victim = scratch.path().join("victim");
    std::fs::write(&victim, "mine").unwrap();
    let look = || {
        [&victim, scratch.path()]
            .map(|path| path.metadata().unwrap())
            .map(|own| (own.mode(), own.mtime() == 7))
    };
    let link = |target: &std::path::Path| TreeNode::Symlink(target.to_str().unwrap().into());
    let content = forge.folder(&[("file", link(&victim)), ("out", link(scratch.path()))]);
    let old = || TreeNode::Symlink("7.0 400".into());
    let outside = TreeNode::Folder(forge.folder(&[("a", old()), ("avictim", old())]));
    let inside = forge.folder(&[
        ("a..", old()),
        ("afile", old()),
        ("aout", old()),
        ("d..", outside.clone()),
        ("dout", outside),
    ]);
    let root =
        |folder| crate::Root::plain(forge.manifest(Manifest::Root(TreeNode::Folder(folder))).hash);
    let (tree, before) = (forge.files.tree(root(content)), look());
    let times = tree.times(root(forge.folder(&[("d", TreeNode::Folder(inside))]))).await.unwrap();
    let (options, copy) =
        (SaveOptions { times: Some(times), ..SaveOptions::default() }, scratch.path().join("copy"));
    tree.save(&TreeNode::Folder(content), &copy, &options).await.unwrap();
    assert_eq!((look(), copy.join("file").symlink_metadata().unwrap().mtime()), (before, 7));
}
