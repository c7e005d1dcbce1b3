//! The signed records that lead to content: versions of names, checksums and keywords.

pub(crate) mod checksums;
pub(crate) mod directory;
pub(crate) mod keywords;
pub(crate) mod tail;
pub(crate) mod versions;
pub(crate) mod words;
