//! A user's own home, and further homes by name. Each profile has a port of its own, so that all can run at once.

use std::{
    fs,
    net::{Ipv4Addr, TcpListener, UdpSocket},
    path::{Path, PathBuf},
};

use chordfs_chord::Addr;

use super::{Home, Settings};
use crate::{Error, Result, text::invalid};

const DEFAULT_FOLDER: &str = "chordfs";
const PROFILES_FOLDER: &str = "chordfs-profiles";
const PORT_FILE: &str = "port";
/// This leaves the ports just above the default one free, because people choose them for the gateway.
const FIRST_PORT: u16 = 7450;
const MAX_NAME_LEN: usize = 32;

impl Home {
    /// This user's own home, such as `~/.local/share/chordfs`.
    ///
    /// # Errors
    /// [`Error::NoDefaultHome`] for a user without a home folder, and the errors of
    /// [`open`](Self::open).
    pub fn open_default() -> Result<Self> {
        Self::open(data_folder()?.join(DEFAULT_FOLDER))
    }

    /// This user's further home called `name`, for another ring. Upper and lower case are the same.
    ///
    /// # Errors
    /// [`Error::InvalidArgument`] for an unfit name, and the errors of [`open_default`](Self::open_default).
    pub fn open_profile(name: &str) -> Result<Self> {
        if !is_profile_name(name) {
            return Err(invalid(format!(
                "a profile's name is 1 to {MAX_NAME_LEN} of the letters a to z, digits, `-` and `_`, and not that of a device"
            )));
        }
        Self::open(data_folder()?.join(PROFILES_FOLDER).join(name.to_ascii_lowercase()))
    }

    /// The names of this user's profiles, in order.
    pub fn profiles() -> Vec<String> {
        let folders = data_folder().map(|data| folders_in(&data.join(PROFILES_FOLDER)));
        let name = |folder: PathBuf| Some(folder.file_name()?.to_str()?.to_owned());
        let mut names = Vec::from_iter(folders.into_iter().flatten().filter_map(name));
        names.sort();
        names
    }

    /// The name of this home, if it is a profile.
    pub fn profile(&self) -> Option<&str> {
        self.path.parent()?.ends_with(PROFILES_FOLDER).then_some(())?;
        self.path.file_name()?.to_str().filter(|name| is_profile_name(name))
    }

    #[cfg(feature = "http")]
    pub(crate) fn is_default(&self) -> bool {
        data_folder().is_ok_and(|data| data.join(DEFAULT_FOLDER) == self.path)
    }

    /// The port on which the node listens, by the saved settings.
    pub(crate) fn port(&self) -> Result<u16> {
        let listen = self.settings(&Settings::default())?.listen;
        listen.first().map_or_else(|| self.default_port(), |addr| Ok(addr.port()))
    }

    /// The port on which the node listens unless a setting names another. A profile gets its port at the first call,
    /// and keeps it, because links and other members remember it.
    pub(crate) fn default_port(&self) -> Result<u16> {
        if let Some(port) = self.read_json(PORT_FILE)? {
            return Ok(port);
        }
        let Some(profiles) = self.profile().and(self.path.parent()) else {
            return Ok(Addr::DEFAULT_PORT);
        };
        let _one_at_a_time = chordfs_platform::fs::lock_folder(profiles);
        let port_of = |folder| Self::open(folder).ok()?.read_json::<u16>(PORT_FILE).ok()?;
        let taken = Vec::from_iter(folders_in(profiles).into_iter().filter_map(port_of));
        let port = (FIRST_PORT..=u16::MAX).find(|port| !taken.contains(port) && is_free(*port));
        // If no port is free, the node's own attempt to listen reports the cause.
        port.map_or(Ok(FIRST_PORT), |port| self.write_json(PORT_FILE, &port).map(|()| port))
    }
}

fn data_folder() -> Result<PathBuf> {
    Ok(directories::BaseDirs::new().ok_or(Error::NoDefaultHome)?.data_local_dir().into())
}

fn folders_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.is_dir()).collect()
}

fn is_profile_name(name: &str) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        && chordfs_platform::path::is_plain_name(name.as_bytes())
}

fn is_free(port: u16) -> bool {
    let addr = (Ipv4Addr::UNSPECIFIED, port);
    TcpListener::bind(addr).is_ok() && UdpSocket::bind(addr).is_ok()
}
