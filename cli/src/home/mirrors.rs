//! `mirrors/`: one file for each mirror that this home's node keeps.

use std::{collections::BTreeSet, path::PathBuf};

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{
    Key, Link, Name, Root, Selection, Subset, as_text,
    publication::{file_stem, name_in, title_of},
};
use serde::{Deserialize, Serialize};

use super::Home;
use crate::error::Result;

const ALL_FILE: &str = "mirror-all.json";
const SERIES_PREFIX: &str = "mirror ";
/// The most bytes of a folder's name that go into the name of its set-aside folder. This leaves
/// room for the `.set-aside` suffix within the limit on file names.
const MAX_ASIDE_STEM: usize = 240;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Mirror {
    /// What is mirrored. The link includes the decryption key only if the mirror needs it, which is
    /// to decrypt into a folder or to find a part.
    #[serde(with = "as_text")]
    pub link: Link,
    /// The version of a name to stay at. With `None` the mirror follows the newest version.
    pub stays_at: Option<u64>,
    /// The path of the part that is mirrored. Empty if the whole content is mirrored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part: Vec<Vec<u8>>,
    /// The plain folder to keep up to date.
    pub to: Option<PathBuf>,
    /// The version that the node holds in full.
    pub held: Option<Held>,
    /// The root of the times of content that has no name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub times: Option<Root>,
    /// Which entries of the part are mirrored.
    #[serde(default, skip_serializing_if = "Subset::is_everything")]
    pub subset: Subset,
    /// The command that runs after each new version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_update: Option<String>,
    /// The version for which that command has last run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub told: Option<String>,
    /// What the member who listed the name is called, if [`MirrorAll`] has started this mirror.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub listed_by: Option<String>,
}

/// The standing order to mirror every listed name.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct MirrorAll {
    /// The folder that gets a folder for each member.
    pub to: Option<PathBuf>,
    pub subset: Subset,
    pub on_update: Option<String>,
    /// The keys of the mirrors that the user has stopped since.
    pub stopped: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Held {
    #[serde(with = "as_text")]
    pub id: BlockHash,
    pub version: Option<u64>,
    /// The size of the files. `None` for encrypted content whose key the mirror lacks.
    pub bytes: Option<u64>,
    /// The decryption key of this version. It is kept only if the mirror needs it to find a part.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Key>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_parity: bool,
    /// The id of its times, if the node holds them too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub times: Option<BlockHash>,
}

impl Held {
    pub fn root(self) -> Root {
        Root { id: self.id, key: self.key }
    }
}

impl Mirror {
    /// A mirror that follows all of `link`, and has no folder.
    pub fn of(link: Link) -> Self {
        let (stays_at, to, held, times, on_update, told, listed_by) = Default::default();
        let (part, subset) = Default::default();
        Self { link, stays_at, part, to, held, times, subset, on_update, told, listed_by }
    }

    /// Whether it keeps every block of its content, which it can do without the key.
    pub fn is_whole(&self) -> bool {
        self.part.is_empty() && self.subset.is_everything()
    }

    /// The string that identifies this mirror among the home's mirrors, and names its file.
    pub fn key(&self) -> String {
        match &self.part[..] {
            [] => self.key_of_whole(),
            names => {
                format!("{}-part-{:.16}", self.key_of_whole(), BlockHash::of(&names.join(&b'/')))
            }
        }
    }

    pub fn key_of_whole(&self) -> String {
        file_stem(&self.link.pointer, self.stays_at)
    }

    /// The name of this mirror's series in the ledger.
    pub fn series(&self) -> String {
        Self::series_of(&self.key())
    }

    pub fn series_of(key: &str) -> String {
        format!("{SERIES_PREFIX}{key}")
    }

    pub fn is_series(series: &str) -> bool {
        series.starts_with(SERIES_PREFIX)
    }

    /// The blocks that this mirror keeps of the version `root`.
    pub fn selection(&self, root: Root) -> Selection {
        if self.is_whole() {
            // A whole tree can be walked without its key.
            Root::plain(root.id).into()
        } else {
            Selection::part(root, self.part.clone()).choosing(self.subset.clone())
        }
    }

    /// The name to show for this mirror in messages.
    pub fn title(&self) -> String {
        title_of(&self.link, self.stays_at)
    }

    /// Its title, after the label of the member who has listed it, because several members may use one name.
    pub fn full_title(&self) -> String {
        self.listed_by
            .as_ref()
            .map_or_else(|| self.title(), |member| format!("{member}:{}", self.title()))
    }

    /// The folder, next to the mirror's plain folder, that receives the files that someone else
    /// added to the plain folder or changed there.
    pub fn aside_folder(&self) -> Option<PathBuf> {
        let to = self.to.as_ref()?;
        let name = to.file_name()?.to_string_lossy();
        Some(to.with_file_name(format!(
            "{}.set-aside",
            &name[..name.floor_char_boundary(MAX_ASIDE_STEM)]
        )))
    }

    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }
}

impl Home {
    pub(crate) fn mirrors(&self) -> Result<Vec<Mirror>> {
        self.read_sound("mirrors")
    }

    /// Fails if [`mirrors`](Self::mirrors) skips a mirror because its file is damaged.
    pub(crate) fn check_mirrors(&self) -> Result<()> {
        self.read_all::<Mirror>("mirrors")?.into_iter().try_for_each(|read| read.map(drop))
    }

    pub(crate) fn save_mirror(&self, mirror: &Mirror) -> Result<()> {
        self.write_json(&format!("mirrors/{}.json", mirror.key()), mirror)
    }

    pub(crate) fn mirror_all(&self) -> Result<Option<MirrorAll>> {
        self.read_json(ALL_FILE)
    }

    pub(crate) fn set_mirror_all(&self, order: Option<&MirrorAll>) -> Result<()> {
        order.map_or_else(|| self.remove(ALL_FILE), |order| self.write_json(ALL_FILE, order))
    }

    /// Removes a mirror, and keeps the order to mirror all names from starting it again.
    pub(crate) fn remove_mirror(&self, key: &str) -> Result<()> {
        if let Ok(Some(mut order)) = self.mirror_all() {
            order.stopped.insert(key.into());
            self.set_mirror_all(Some(&order))?;
        }
        self.remove(&format!("mirrors/{key}.json"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_mirror_is_left_out_of_the_list_and_named_by_the_check() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::open(folder.path()).unwrap();
        home.write("mirrors/cut.json", b"{").unwrap();
        assert!(home.mirrors().unwrap().is_empty());
        assert!(home.check_mirrors().unwrap_err().to_string().ends_with("cut.json is damaged"));
        home.remove_mirror("cut").unwrap();
        home.check_mirrors().unwrap();
    }
}
