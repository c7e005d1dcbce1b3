//! `publications/`: what this home has published, and the signed records to renew with it.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read, Write},
};

use chordfs_blockstore::{BlockHash, Lease, Record};
use chordfs_fs_layer::{Link, Name, Pointer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::{Home, as_text};
use crate::error::{IoContext, Result};

/// An id, or one version of a name, that this home published.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Publication {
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

/// The signed records of a publication, on their way to disk. Each is a length (u16,
/// big-endian) and its bytes. After a failed write it holds the error instead.
pub(crate) struct RecordFile(Mutex<io::Result<BufWriter<NamedTempFile>>>);

/// The name that `link` leads to, if it does.
pub(super) fn name_in(link: &Link) -> Option<&Name> {
    match &link.pointer {
        Pointer::Name(name) => Some(name),
        Pointer::Id(_) => None,
    }
}

/// A file name, without extension, for what `pointer` leads to.
pub(super) fn file_stem(pointer: &Pointer, version: Option<u64>) -> String {
    let stem = match pointer {
        Pointer::Id(id) => id.to_string(),
        Pointer::Name(name) => format!("name-{:.32}", BlockHash::of(name.to_string().as_bytes())),
    };
    match version {
        Some(version) => format!("{stem}@{version}"),
        None => stem,
    }
}

impl Publication {
    /// Identifies it among the home's publications, and names its files.
    pub fn key(&self) -> String {
        file_stem(&self.link.pointer, self.version)
    }

    pub fn name(&self) -> Option<&Name> {
        name_in(&self.link)
    }
}

impl RecordFile {
    /// A failure is reported when the file is saved.
    pub fn add(&self, record: &Record) {
        let bytes = record.as_bytes();
        let len = (bytes.len() as u16).to_be_bytes();
        let mut state = self.0.lock();
        if let Ok(file) = &mut *state
            && let Err(error) = file.write_all(&len).and_then(|()| file.write_all(bytes))
        {
            *state = Err(error);
        }
    }

    fn finish(&self) -> io::Result<NamedTempFile> {
        let taken = std::mem::replace(&mut *self.0.lock(), Err(io::ErrorKind::NotFound.into()));
        Ok(taken?.into_inner()?)
    }
}

impl Home {
    pub(crate) fn publications(&self) -> Result<Vec<Publication>> {
        self.read_sound("publications")
    }

    pub(crate) fn new_record_file(&self) -> RecordFile {
        let file = NamedTempFile::new_in(&self.path)
            .and_then(|file| self.hand_to_owner(file.path()).map(|()| file));
        RecordFile(Mutex::new(file.map(BufWriter::new)))
    }

    /// Publishing the same again keeps the keywords and checksums that it had.
    pub(crate) fn save_publication(
        &self,
        mut publication: Publication,
        records: &RecordFile,
    ) -> Result<()> {
        let key = publication.key();
        let name = format!("publications/{key}.json");
        if let Ok(Some(Publication { keywords, .. })) = self.read_json(&name)
            && publication.keywords.is_empty()
        {
            publication.keywords = keywords;
        }
        self.write_json(&name, &publication)?;
        let path = self.path.join(format!("publications/{key}.records"));
        let save = || {
            let file = records.finish()?;
            let old_len = fs::metadata(&path).map_or(0, |old| old.len());
            if file.as_file().metadata()?.len() > old_len {
                file.as_file().sync_data()?;
                file.persist(&path)?;
            }
            io::Result::Ok(())
        };
        save().cannot("write", &path)
    }

    /// The records that were saved with the publication `key`, as far as they are sound.
    pub(crate) fn records(&self, key: &str) -> impl Iterator<Item = Record> + use<> {
        let path = self.path.join(format!("publications/{key}.records"));
        let mut file = match File::open(&path) {
            Ok(file) => Some(BufReader::new(file)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                tracing::warn!("cannot read {}, so its records lapse: {error}", path.display());
                None
            }
        };
        let next = move || {
            let file = file.as_mut()?;
            let mut len = [0; 2];
            file.read_exact(&mut len).ok()?;
            let mut bytes = vec![0; u16::from_be_bytes(len).into()];
            file.read_exact(&mut bytes).ok()?;
            Some(Record::from_bytes(bytes.into()))
        };
        std::iter::from_fn(next).flatten()
    }

    pub(crate) fn remove_publication(&self, publication: &Publication) -> Result<()> {
        let remove = |kind| self.remove(&format!("publications/{}.{kind}", publication.key()));
        remove("json").and_then(|()| remove("records"))
    }
}
