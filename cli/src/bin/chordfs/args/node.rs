//! The arguments of the commands that run a node and manage its group.

use std::ffi::OsString;

use chordfs::blockstore::BlockClient;
use clap::{Args, Subcommand};

use crate::{settings::SettingFlags, times::TypedTime};

#[derive(Subcommand)]
pub enum ServiceCommand {
    /// Start it now, and whenever this user logs in
    Install,
    /// Stop it, and no longer start it at login; the home stays
    Remove,
    /// Start it now, whether or not it is installed
    Start,
    /// Be the service; this is what the system runs
    #[command(hide = true)]
    Run,
}

#[derive(Args)]
pub struct SetArgs {
    /// A flag of `chordfs node` without its dashes, such as quota
    pub key: Option<String>,
    /// The new value; listen, announce and http-open take several
    #[arg(value_name = "VALUE")]
    pub values: Vec<String>,
    /// Give the setting its default again
    #[arg(long, requires = "key", conflicts_with = "values")]
    pub default: bool,
}

#[derive(Args)]
pub struct UrlArgs {
    /// An id, a link or a name, perhaps with /path/inside; with --revoke, also an address
    pub target: Option<OsString>,
    /// Have it stop working after this time
    #[arg(long, value_name = "TIME", requires = "target", conflicts_with = "revoke")]
    pub expires: Option<TypedTime>,
    /// End this address, or every address of this content
    #[arg(long, requires = "target")]
    pub revoke: bool,
}

#[derive(Args)]
pub struct Who {
    /// A member's id or label
    pub member: String,
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Let a member expel and reset too; for admins
    Add(Who),
}

#[derive(Args)]
pub struct InviteArgs {
    /// Have it stop working after this time; whoever has joined by then stays
    #[arg(long, value_name = "TIME")]
    pub expires: Option<TypedTime>,
    /// First void every earlier invite; for admins
    #[arg(long)]
    pub reset: bool,
    /// Reset even if it may shut hosts out, as when most of them cannot be reached
    #[arg(long, requires = "reset")]
    pub force: bool,
}

#[derive(Args)]
pub struct ExpelArgs {
    /// A member's id or label, or the peer id of its node
    #[arg(required = true, value_name = "MEMBER")]
    pub members: Vec<String>,
    /// Also end its leases, so that hosts can free what only it wanted
    #[arg(long)]
    pub release: bool,
    /// Go ahead even if it holds a last copy, or if hosts that were not named may be shut out
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub struct NodeArgs {
    /// Join the ring of this invite; needed only the first time
    #[arg(long, value_name = "INVITE")]
    pub join: Option<String>,
    /// When founding: how many hosts keep each block [default: 3]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u8).range(1..=i64::from(BlockClient::MAX_REPLICAS)))]
    pub replicas: Option<u8>,
    /// When founding: let only members read
    #[arg(long)]
    pub private: bool,
    #[command(flatten)]
    pub settings: SettingFlags,
}
