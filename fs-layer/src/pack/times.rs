//! Building the [times tree](crate::format::attributes) alongside the content.

use std::mem::take;

use super::{
    Output,
    builder::{Builder, OpenFolder},
};
use crate::{Attributes, Entry, Error, Root, TreeNode, format::attributes::subfolder_name};

/// A times tree under construction. It is told of the content's entries in the order of the walk.
#[derive(Default)]
pub(super) struct OpenTimes {
    current: Level,
    above: Vec<Level>,
}

#[derive(Default)]
struct Level {
    folder: OpenFolder,
    /// These sort behind all attributes, so they are added last.
    subfolders: Vec<Entry>,
}

impl OpenTimes {
    pub fn add(&mut self, to: &mut Builder, name: &[u8], own: Attributes) -> Result<(), Error> {
        to.add_entry(&mut self.current.folder, own.entry(name))
    }

    pub fn enter(&mut self) {
        self.above.push(take(&mut self.current));
    }

    /// Ends the folder that was entered last, which is called `name`.
    pub fn leave(&mut self, to: &mut Builder, name: &[u8]) -> Result<(), Error> {
        let parent = self.above.pop().unwrap_or_default();
        let node = std::mem::replace(&mut self.current, parent).close(to)?;
        self.current.subfolders.push(Entry { name: subfolder_name(name), node });
        Ok(())
    }

    pub fn finish(self, to: &mut Builder) -> Result<Root, Error> {
        let top = self.current.close(to)?;
        let (block, root) = to.root(top);
        to.sink.accept(Output::Block(block, 0)).map(|()| root)
    }
}

impl Level {
    fn close(mut self, to: &mut Builder) -> Result<TreeNode, Error> {
        for entry in self.subfolders {
            to.add_entry(&mut self.folder, entry)?;
        }
        to.close_folder(self.folder).map(TreeNode::Folder)
    }
}
