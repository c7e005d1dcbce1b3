//! The names that members have listed for each other.

use chordfs_blockstore::BlockHash;
use chordfs_fs_layer::{Label, Link};

use super::{Client, members::Assembly};
use crate::{
    LabelStanding, ListedName,
    error::{Error, Result},
    home::{entry_points::name_in_link, labels::folded},
    session::directory::listed_names,
};

impl Client {
    /// The names that members have listed, in order of label and name.
    ///
    /// # Errors
    /// [`Error::NotMember`] for a stranger.
    pub async fn names(&self) -> Result<Vec<ListedName>> {
        let Assembly { session, group, .. } = self.assemble().await?;
        let mut names = listed_names(&self.home, &session.files, &group).await?;
        let hosts = session.hosts_for(&self.home, BlockHash::of(&[])).await?;
        names.iter_mut().for_each(|own| name_in_link(&mut own.link, &hosts));
        Ok(names)
    }

    /// The link of the `name` that the member with the label `member` has listed.
    ///
    /// # Errors
    /// [`Error::LabelChanged`] if this home has known the label by another publisher key,
    /// [`Error::LabelAmbiguous`] if it cannot tell who is meant, and [`Error::NotListed`].
    pub async fn find_listed(&self, member: &str, name: &Label) -> Result<Link> {
        let mut found = self.names().await?;
        found.retain(|own| {
            own.label.as_deref().map(folded) == Some(folded(member)) && own.name.label == *name
        });
        match found.into_iter().min_by_key(|own| own.standing != LabelStanding::Known) {
            Some(ListedName { standing: LabelStanding::Known, link, .. }) => Ok(link),
            Some(ListedName { standing: LabelStanding::Changed, .. }) => {
                Err(Error::LabelChanged(member.into()))
            }
            Some(_) => Err(Error::LabelAmbiguous(member.into())),
            None => Err(Error::NotListed { member: member.into(), name: name.clone() }),
        }
    }

    /// Forgets which publisher key `label` has meant, so that this home accepts the next one that it sees.
    /// Returns whether the label was known.
    pub async fn forget_label(&self, label: &str) -> Result<bool> {
        let label = label.to_owned();
        self.home.run(move |home| home.forget_label(&label)).await
    }
}
