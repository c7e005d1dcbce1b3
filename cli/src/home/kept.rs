//! What this home keeps alive: one file for each publication and each mirror.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read, Write},
    path::PathBuf,
};

use anyhow::{Context, Result};
use chordfs_blockstore::{BlockHash, Lease, Record};
use chordfs_fs_layer::{Key, Link, Name, Pointer, Root, Selection};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tempfile::NamedTempFile;

use super::Home;
use crate::values::as_text;

/// An id, or one version of a name, that this home published.
#[derive(Clone, Serialize, Deserialize)]
pub struct Publication {
    #[serde(with = "as_text")]
    pub id: BlockHash,
    #[serde(with = "as_text")]
    pub link: Link,
    pub version: Option<u64>,
    pub bytes: u64,
    pub lease: Lease,
    /// Everything that it is indexed under.
    pub keywords: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Mirror {
    /// It has a key only if there is a folder to decrypt into, or a part to find.
    #[serde(with = "as_text")]
    pub link: Link,
    /// The version of a name to stay at. Without one it follows the newest.
    pub stays_at: Option<u64>,
    /// The names on the way to the part that is mirrored. None, for the whole.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part: Vec<Vec<u8>>,
    pub to: Option<PathBuf>,
    /// What the node holds in full.
    pub held: Option<Held>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Held {
    #[serde(with = "as_text")]
    pub id: BlockHash,
    pub version: Option<u64>,
    /// Unknown for encrypted content without its key.
    pub bytes: Option<u64>,
    /// The key to that version, kept only to find a part of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Key>,
}

impl Held {
    pub fn root(self) -> Root {
        Root { id: self.id, key: self.key }
    }
}

/// The signed records of a publication, on their way to disk. Each is a length (u16,
/// big-endian) and its bytes.
pub struct RecordFile(io::Result<BufWriter<NamedTempFile>>);

/// The name that `link` leads to, if it does.
fn name_in(link: &Link) -> Option<&Name> {
    match &link.pointer {
        Pointer::Name(name) => Some(name),
        Pointer::Id(_) => None,
    }
}

/// A file name for what `pointer` leads to.
fn key_of(pointer: &Pointer, version: Option<u64>) -> String {
    let key = match pointer {
        Pointer::Id(id) => id.to_string(),
        Pointer::Name(name) => format!("name-{:.32}", BlockHash::of(name.to_string().as_bytes())),
    };
    version.map_or(key.clone(), |version| format!("{key}@{version}"))
}

impl Publication {
    pub fn key(&self) -> String {
        key_of(&self.link.pointer, self.version)
    }

    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }
}

impl Mirror {
    pub fn key(&self) -> String {
        match &self.part[..] {
            [] => self.key_of_whole(),
            names => {
                format!("{}-part-{:.16}", self.key_of_whole(), BlockHash::of(&names.join(&b'/')))
            }
        }
    }

    pub fn key_of_whole(&self) -> String {
        key_of(&self.link.pointer, self.stays_at)
    }

    /// Its blocks in the version `root`.
    pub fn selection(&self, root: Root) -> Selection {
        // A whole tree is gone through without its key.
        if self.part.is_empty() {
            Root::plain(root.id).into()
        } else {
            Selection::part(root, self.part.clone())
        }
    }

    /// Unlike its key, it differs from that of a publication of the same thing.
    pub fn health_key(&self) -> String {
        format!("mirror of {}", self.key())
    }

    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }
}

impl RecordFile {
    /// A failure shows when the file is saved.
    pub fn add(&mut self, record: &Record) {
        let (bytes, len) = (record.as_bytes(), (record.as_bytes().len() as u16).to_be_bytes());
        if let Ok(file) = &mut self.0
            && let Err(error) = file.write_all(&len).and_then(|()| file.write_all(bytes))
        {
            self.0 = Err(error);
        }
    }
}

impl Home {
    pub fn publications(&self) -> Result<Vec<Publication>> {
        Ok(self.all_in("publications")?.into_iter().filter_map(or_warn).collect())
    }

    pub fn new_record_file(&self) -> RecordFile {
        let file = NamedTempFile::new_in(&self.path)
            .and_then(|file| self.hand_to_owner(file.path()).map(|()| file));
        RecordFile(file.map(BufWriter::new))
    }

    /// Publishing the same again keeps the keywords and checksums that it had.
    pub fn save_publication(
        &self,
        publication: &Publication,
        records: &mut RecordFile,
    ) -> Result<()> {
        let (key, mut publication) = (publication.key(), publication.clone());
        let name = format!("publications/{key}.json");
        if let Ok(Some(Publication { keywords, .. })) = self.read_json(&name)
            && publication.keywords.is_empty()
        {
            publication.keywords = keywords;
        }
        self.write_json(&name, &publication)?;
        let path = self.path.join(format!("publications/{key}.records"));
        let mut save = || {
            let taken = std::mem::replace(&mut records.0, Err(io::ErrorKind::NotFound.into()));
            let file = taken?.into_inner()?;
            if file.as_file().metadata()?.len() > fs::metadata(&path).map_or(0, |old| old.len()) {
                file.as_file().sync_data()?;
                file.persist(&path)?;
            }
            io::Result::Ok(())
        };
        save().with_context(|| format!("cannot write {}", path.display()))
    }

    /// The records that were saved with `publication`, as far as they are sound.
    pub fn records(&self, publication: &Publication) -> impl Iterator<Item = Record> + use<> {
        let path = self.path.join(format!("publications/{}.records", publication.key()));
        let mut file = File::open(path).ok().map(BufReader::new);
        let next = move || {
            let (file, mut len) = (file.as_mut()?, [0; 2]);
            file.read_exact(&mut len).ok()?;
            let mut bytes = vec![0; u16::from_be_bytes(len).into()];
            file.read_exact(&mut bytes).ok().map(|()| Record::from_bytes(bytes.into()))
        };
        std::iter::from_fn(next).flatten()
    }

    pub fn remove_publication(&self, publication: &Publication) -> Result<()> {
        let remove = |kind| self.remove(&format!("publications/{}.{kind}", publication.key()));
        remove("json").and_then(|()| remove("records"))
    }

    pub fn mirrors(&self) -> Result<Vec<Mirror>> {
        Ok(self.all_in("mirrors")?.into_iter().filter_map(or_warn).collect())
    }

    /// Fails if [`mirrors`](Self::mirrors) leaves one out because its file is damaged.
    pub fn check_mirrors(&self) -> Result<()> {
        self.all_in::<Mirror>("mirrors")?.into_iter().try_for_each(|read| read.map(drop))
    }

    pub fn save_mirror(&self, mirror: &Mirror) -> Result<()> {
        self.write_json(&format!("mirrors/{}.json", mirror.key()), mirror)
    }

    pub fn remove_mirror(&self, key: &str) -> Result<()> {
        self.remove(&format!("mirrors/{key}.json"))
    }

    fn all_in<T: DeserializeOwned>(&self, folder: &str) -> Result<Vec<Result<T>>> {
        let path = self.path.join(folder);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let names = entries.flatten().flat_map(|entry| entry.file_name().into_string());
        let mut names: Vec<_> = names.filter(|name| name.ends_with(".json")).collect();
        names.sort();
        let read = |name| self.read_json(&format!("{folder}/{name}")).transpose();
        Ok(names.into_iter().filter_map(read).collect())
    }
}

/// One damaged file must not keep the others from being renewed.
fn or_warn<T>(read: Result<T>) -> Option<T> {
    read.inspect_err(|error| tracing::warn!("{error:#}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_mirror_is_left_out_of_the_list_and_named_by_the_check() {
        let folder = tempfile::tempdir().unwrap();
        let home = Home::open(Some(folder.path().into())).unwrap();
        home.write("mirrors/cut.json", b"{").unwrap();
        assert!(home.mirrors().unwrap().is_empty());
        assert!(home.check_mirrors().unwrap_err().to_string().ends_with("cut.json is damaged"));
        home.remove_mirror("cut").unwrap();
        home.check_mirrors().unwrap();
    }
}
