//! What a job does.

use std::{path::PathBuf, time::Duration};

use chordfs_blockstore::offload;
use chordfs_fs_layer::{self as fs_layer, Label, Progress, Source, Subset, Target};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::{
    Client, ErrorKind, GetOptions, MirrorOptions, PublishOptions, Result, app::uploads::Upload,
};

/// How long the writing threads of a download that was just stopped may take to notice.
const WINDING_DOWN: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Work {
    Fetch {
        target: String,
        /// Further components of the target's path, which need not be text.
        inside: Vec<Vec<u8>>,
        subset: Subset,
        destination: PathBuf,
    },
    Share {
        source: PathBuf,
        /// The upload that `source` lies in.
        upload: Option<Upload>,
        name: Option<Label>,
        encrypt: bool,
        listed: bool,
        watch: bool,
    },
    Mirror {
        target: String,
        folder: Option<PathBuf>,
    },
}

impl Work {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Fetch { .. } => "fetch",
            Self::Share { .. } => "share",
            Self::Mirror { .. } => "mirror",
        }
    }

    pub fn upload(&self) -> Option<Upload> {
        if let Self::Share { upload, .. } = self { *upload } else { None }
    }

    pub fn destination(&self) -> Option<&PathBuf> {
        if let Self::Fetch { destination, .. } = self { Some(destination) } else { None }
    }

    /// Does the work, or the rest of it, and returns its result as the API shows it.
    pub async fn attempt(&self, client: &Client, progress: Progress) -> Result<Value> {
        match self {
            Self::Fetch { target, inside, subset, destination } => {
                let mut target: Target = target.parse()?;
                target.path.extend_from_slice(inside);
                let mut options = GetOptions::to(destination);
                (options.subset, options.progress, options.skips_unfit) =
                    (subset.clone(), progress, true);
                self.wind_down().await;
                let fetched = Box::pin(client.get(&target, options)).await?;
                Ok(
                    json!({ "path": fetched.path.to_string_lossy(), "bytes": fetched.bytes, "skipped": fetched.skipped }),
                )
            }
            Self::Share { source, name, encrypt, listed, watch, .. } => {
                let mut options = PublishOptions::default();
                (options.name, options.encrypt, options.pack.progress) =
                    (name.clone(), *encrypt, progress.clone());
                // With `if_changed`, an attempt that was cut off after signing is not signed twice.
                (options.if_changed, options.keeps_lease) = (name.is_some(), true);
                (options.listed, options.times) = (listed.then_some(true), Some(true));
                let (path, pack) = (source.clone(), options.pack.clone());
                progress.set_total(offload(move || fs_layer::measure(&path, &pack)).await);
                let published = match watch {
                    true => Box::pin(client.watch(source, options)).await?,
                    false => {
                        Box::pin(client.publish(Source::Path(source.clone()), options)).await?
                    }
                };
                Ok(json!({
                    "link": published.full_link().to_string(),
                    "id": published.id.to_string(),
                    "version": published.version.as_ref().map(|(_, number)| number),
                    "unchanged": published.is_unchanged,
                    "bytes": published.totals.bytes,
                    "files": published.totals.files,
                    "copies": published.copies,
                    "wanted_copies": published.wanted_copies,
                    "encrypted": published.link.key.is_some(),
                    "listed": published.is_listed,
                    "watched": watch,
                }))
            }
            Self::Mirror { target, folder } => {
                let options =
                    MirrorOptions { folder: folder.clone(), progress, ..MirrorOptions::default() };
                let mirrored = Box::pin(client.mirror_with(&target.parse()?, options)).await?;
                Ok(
                    json!({ "id": mirrored.id.to_string(), "version": mirrored.version, "path": folder }),
                )
            }
        }
    }

    /// Removes what unfinished attempts have left behind.
    pub async fn undo(&self, client: &Client) -> Result<()> {
        match self.clone() {
            Self::Fetch { destination, .. } => {
                self.wind_down().await;
                offload(move || fs_layer::discard_unfinished(&destination)).await;
            }
            Self::Share { upload, .. } => {
                client
                    .home()
                    .run(move |home| upload.into_iter().for_each(|upload| upload.discard(home)))
                    .await
            }
            Self::Mirror { target, .. } => {
                match Box::pin(client.stop_mirror(&target.parse()?)).await {
                    Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    async fn wind_down(&self) {
        let is_busy = async || {
            let destination = self.destination().cloned();
            offload(move || destination.is_some_and(|path| fs_layer::is_being_saved(&path))).await
        };
        let wait = async {
            while is_busy().await {
                sleep(LOOK_EVERY).await;
            }
        };
        // If another program is the writer, the next step says so.
        let _ = timeout(WINDING_DOWN, wait).await;
    }
}
