//! Test helpers: a ring of one host, and builders for manifests that no honest publisher would
//! make.

use std::sync::Arc;

use chordfs_blockstore::{Block, Lease, MemoryDisk, Server, Settings, Store};
use chordfs_chord::{Config, Memory, sim::Network};

use crate::{
    Entry, File, Files, Folder, Totals, TreeNode,
    format::{
        manifest::{Manifest, Page},
        tree_node::{Part, PartKind, Ref},
    },
};

pub struct Forge {
    pub files: Files,
    server: Server,
}

impl Forge {
    pub fn new() -> Self {
        let node = chordfs_chord::RingNode::found(
            Network::new(1).add_member(),
            Config::default(),
            Memory::default(),
        );
        let server = Server::start(
            Arc::new(node),
            Store::in_memory(MemoryDisk::default(), 1 << 30).unwrap(),
            Settings::default(),
        );
        Self { files: Files::new(server.client().clone()), server }
    }

    pub fn block(&self, block: Block) -> Ref {
        self.server.store().put(vec![block.clone().into()], Lease::YEAR).unwrap();
        Ref::to(&block, None)
    }

    pub fn manifest(&self, manifest: Manifest) -> Ref {
        self.block(manifest.into_block(None).0)
    }

    pub fn chunk(&self, text: &'static str) -> Part {
        Part { size: text.len() as u64, kind: PartKind::Chunk(self.block(Block::new(text.into()))) }
    }

    pub fn folder(&self, entries: &[(&str, TreeNode)]) -> Folder {
        let totals = Totals::sum(entries.iter().map(|(_, node)| node.totals())).unwrap();
        let entries = entries
            .iter()
            .map(|(name, node)| Entry { name: name.as_bytes().into(), node: node.clone() });
        Folder {
            totals,
            height: 0,
            page: self.manifest(Manifest::Page(Page::Entries(entries.collect()))),
        }
    }

    pub fn runs(&self, runs: &[(&str, Folder)]) -> Folder {
        let totals = Totals::sum(runs.iter().map(|(_, run)| run.totals)).unwrap();
        let runs = runs.iter().map(|(first, run)| (first.as_bytes().into(), *run));
        Folder {
            totals,
            height: 1,
            page: self.manifest(Manifest::Page(Page::Runs(runs.collect()))),
        }
    }
}

pub fn file(content: Part) -> TreeNode {
    TreeNode::File(File { content, is_executable: false })
}
