//! One function for each command.

mod demo;
mod fetch;
mod get;
mod input;
mod kept;
mod names;
mod publish;
mod ring;
mod shortage;
mod store;

use anyhow::Result;
use chordfs_chord::Addr;
use chordfs_fs_layer::Target;
use clap::CommandFactory;

use crate::{
    access::Access,
    args::{Cli, Command},
    home::Home,
    mount, node,
    output::{self, Output},
    resolve::Resolver,
};

/// What the global flags come to.
struct Context {
    home: Home,
    peers: Vec<Addr>,
    out: Output,
}

impl Context {
    /// Reaches the ring that `target` is in. The resolver works while the access lives.
    async fn reach(&self, target: &Target) -> Result<(Access, Resolver)> {
        let access = Access::to_read(&self.home, &self.peers, target.link.as_ref()).await?;
        let resolver = Resolver::for_owner(&access.files, &self.home);
        Ok((access, resolver))
    }
}

pub async fn run(cli: Cli, home: Home) -> Result<()> {
    let out = Output { is_json: cli.json, is_quiet: cli.quiet };
    let peers = cli.peer.into_iter().map(|peer| peer.0).collect();
    let cx = &Context { home, peers, out };
    match cli.command {
        Command::Node(args) => node::run(&cx.home, &cx.peers, *args, out).await,
        Command::Invite => ring::invite(cx),
        Command::Join { invite } => ring::join(cx, &invite).await,
        Command::Ring => ring::walk(cx).await,
        Command::Lookup { key } => ring::lookup(cx, &key).await,
        Command::Publish(args) => publish::publish(cx, args).await,
        Command::Hash(input) => publish::hash(cx, &input).await,
        Command::Get(args) => get::get(cx, args).await,
        Command::Cat { what, offset, length } => {
            let end = length.map_or(u64::MAX, |length| offset.0.saturating_add(length.0));
            fetch::cat(cx, &what.target, offset.0..end).await
        }
        Command::Ls(what) => fetch::ls(cx, &what.target).await,
        Command::Check(what) => fetch::check(cx, &what.target).await,
        Command::History(what) => names::history(cx, &what.target).await,
        Command::Search { words } => names::search(cx, &words).await,
        Command::List => kept::list(cx),
        Command::Unpublish(what) => kept::unpublish(cx, &what.target).await,
        Command::Mirror(args) => kept::mirror(cx, args).await,
        Command::Status => store::status(cx).await,
        Command::Gc => store::gc(cx).await,
        Command::Fsck => store::fsck(cx).await,
        Command::Leave => store::leave(cx).await,
        Command::Mount { what, dir } => {
            let (_access, resolver) = cx.reach(&what.target).await?;
            mount::run(&resolver, &what.target, &dir, out).await
        }
        Command::Demo { path } => demo::run(path, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "chordfs", &mut script);
            output::to_stdout(&script)
        }
    }
}
