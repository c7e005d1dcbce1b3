//! One function for each command.

mod check;
mod demo;
mod diff;
mod doctor;
mod fetch;
mod help;
mod input;
mod keys;
mod listing;
mod members;
mod mirror;
#[cfg(target_os = "linux")]
mod mount;
mod names;
mod node;
mod publications;
mod publish;
mod ring;
mod running;
mod send;
mod settings;
mod store;
mod ui;
mod urls;

use anyhow::Result;
use chordfs::{Client, Home, Target, app::Standing};

use crate::{
    args::{AdminCommand, Cli, Command, What},
    interrupt::OnInterrupt,
    output::Output,
};

/// The client and the output settings, as configured by the global flags.
struct Context {
    client: Client,
    out: Output,
    /// What the app's process is doing, if there is one and it runs no node.
    idle_app: Option<Standing>,
}

impl Context {
    async fn target(&self, what: &What) -> Result<Target> {
        Ok(what.target.resolve(&self.client).await?)
    }
}

pub async fn run(cli: Cli, home: Home) -> Result<()> {
    let out = Output { is_json: cli.json, is_quiet: cli.quiet };
    let client = Client::new(&home)
        .with_peers(cli.peer.clone())
        .with_patience(cli.command.patience())
        .with_limits(cli.command.limits()?);
    let cx = &Context { client, out, idle_app: running::idle_app(&home).await };
    let _note = OnInterrupt::new(move || home.note_interruption());
    keys::take_token(cx, &cli.command).await?;
    match cli.command {
        Command::Node(args) => node::run(cx, cli.peer, *args).await,
        Command::Ui { no_open, background: false } => ui::run(cx, !no_open).await,
        Command::Ui { no_open, background: true } => ui::run_in_background(cx, !no_open).await,
        Command::Service(command) => running::service(cx, command).await,
        Command::Stop => running::stop(cx).await,
        Command::Pause { time } => {
            running::pause(cx, time.map(|time| time.confirmed("--for"))).await
        }
        Command::Resume => running::resume(cx).await,
        Command::Set(args) => settings::run(cx, args).await,
        Command::Url(args) => urls::run(cx, args).await,
        Command::Invite(args) => members::invite(cx, args).await,
        Command::Join { invite, label } => members::join(cx, &invite, label.as_deref()).await,
        Command::Members => members::list(cx).await,
        Command::Expel(args) => members::expel(cx, args).await,
        Command::Forget { members } => members::forget(cx, &members).await,
        Command::Admin(AdminCommand::Add(who)) => members::add_admin(cx, &who.member).await,
        Command::Trust(who) => members::trust(cx, &who.member).await,
        Command::Token { label } => keys::token(cx, &label).await,
        Command::Backup { output, from } => keys::backup(cx, &output, from.as_deref()).await,
        Command::Restore { kit, lost, force } => keys::restore(cx, &kit, lost, force).await,
        Command::Ring => ring::walk(cx).await,
        Command::Lookup { key } => ring::lookup(cx, &key).await,
        Command::Publish(args) => publish::publish(cx, *args).await,
        Command::Unwatch { name } => publish::unwatch(cx, &name).await,
        Command::Hash(input) => publish::hash(cx, &input).await,
        Command::Send(args) => send::run(cx, args).await,
        Command::Get(args) => fetch::get(cx, args).await,
        Command::Cat { what, offset, length, .. } => {
            let end = length.map_or(u64::MAX, |length| offset.saturating_add(length));
            fetch::cat(cx, &cx.target(&what).await?, offset..end).await
        }
        Command::Ls { what, recursive } => {
            listing::run(cx, &cx.target(&what).await?, recursive).await
        }
        Command::Check { what, repair, verify } => {
            check::run(cx, &cx.target(&what).await?, repair, verify).await
        }
        Command::History(what) => names::history(cx, &cx.target(&what).await?).await,
        Command::Diff(args) => diff::run(cx, args).await,
        Command::Revert { what, message } => {
            names::revert(cx, &cx.target(&what).await?, message.as_deref()).await
        }
        Command::Names { forget } => names::listed(cx, forget.as_deref()).await,
        Command::Search { words } => names::search(cx, &words).await,
        Command::List => publications::list(cx).await,
        Command::Unpublish { what, now } => {
            publications::unpublish(cx, &cx.target(&what).await?, now).await
        }
        Command::Mirror(args) => mirror::run(cx, args).await,
        Command::Status => store::status(cx).await,
        Command::Doctor => doctor::run(cx).await,
        Command::Gc { unowned, force } => store::gc(cx, unowned, force).await,
        Command::Fsck => store::fsck(cx).await,
        Command::Leave => store::leave(cx).await,
        #[cfg(target_os = "linux")]
        Command::Mount { what, dir, allow_other } => {
            mount::run(cx, &cx.target(&what).await?, &dir, allow_other).await
        }
        #[cfg(not(target_os = "linux"))]
        Command::Mount { .. } => Err(chordfs::Error::NoFuse("mounting works only on Linux").into()),
        Command::Demo { path } => demo::run(path, out).await,
        Command::Completions { shell } => help::completions(shell),
        Command::Man { dir } => help::manual(cx, &dir),
    }
}
