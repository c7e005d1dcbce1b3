//! What published content is made of: chunks, manifests, checksums and encryption. Nothing here
//! touches the ring or the disk.

pub(crate) mod attributes;
pub(crate) mod checksum;
pub(crate) mod chunker;
pub(crate) mod cut;
pub(crate) mod manifest;
pub(crate) mod seal;
pub(crate) mod tree_node;
