//! Reading and changing the settings of a home, whether or not its node runs.

use chordfs_fs_layer::Progress;
use serde::{Deserialize, Serialize};

use super::Client;
use crate::{
    error::{Error, Result},
    home::Settings,
    protocol::control::{self, Request},
    text::invalid,
};

/// When a new value of a setting takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Effect {
    /// The running node uses it.
    Now,
    /// No node runs. The next one will use it.
    AtStart,
    /// The running node keeps the old value until it is started again.
    AtRestart,
}

impl Client {
    /// The settings that the home has saved.
    pub async fn settings(&self) -> Result<Settings> {
        self.home.run(|home| home.settings(&Settings::default())).await
    }

    /// Saves `values` as the setting `name`, and tells the running node. With no value, the setting has its default
    /// again. Only a list takes several values.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`], which says what was expected. Nothing has changed then.
    pub async fn set(&self, name: &str, values: &[String]) -> Result<Effect> {
        if !Settings::default().as_written().contains_key(name) {
            Settings::default().set(name, "")?;
        } else if values.len() > 1 && !Settings::is_list(name) {
            return Err(invalid(format!(
                "`{name}` takes one value; put it in quotes if it has a space"
            )));
        }
        let (own_name, values) = (name.to_owned(), values.to_vec());
        self.home.run(move |home| home.save_setting(&own_name, &values)).await?;
        match control::ask(&self.home, &Request::Reload, &Progress::default()).await {
            Ok(Some(())) if Settings::changes_in_place(name) => Ok(Effect::Now),
            // A node of an earlier release closes the connection on this request.
            Ok(Some(())) | Err(Error::NodeStopped(_)) => Ok(Effect::AtRestart),
            Ok(None) if name == "label" => {
                self.home.run(|home| home.mark_label_as_new(true)).await.map(|()| Effect::AtStart)
            }
            Ok(None) => Ok(Effect::AtStart),
            Err(error) => Err(error),
        }
    }
}
