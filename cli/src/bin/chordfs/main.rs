//! The `chordfs` command. It parses arguments, calls the library and prints.

mod advice;
mod args;
mod commands;
mod failure;
mod home;
mod interrupt;
mod logging;
mod output;
mod pace;
mod settings;
mod times;

use anyhow::Result;
use chordfs::{chord::word, text::shortened};
use clap::{
    Parser,
    error::{ContextKind, ErrorKind},
};

use crate::args::Cli;

/// The size of the blocking thread pool. Disk and hashing work queues for these threads, so that a
/// flood of requests cannot start more of them.
const BLOCKING_THREADS: usize = 32;

fn main() -> std::io::Result<()> {
    std::process::exit(chordfs_platform::process::on_large_stack(exit_code)?)
}

fn exit_code() -> i32 {
    // This comes before the parsing, because an error about an argument quotes that argument.
    if let Some(problem) = std::env::args_os().find_map(|arg| secret_in(&arg.to_string_lossy())) {
        output::to_stderr(&format!(
            "error: {problem}. Other users of this machine can see a command's arguments"
        ));
        std::process::exit(chordfs::ErrorKind::Usage as i32);
    }
    // Someone who has started the program with a double click wants the app, and could not read the help anyway.
    let is_double_click =
        std::env::args_os().len() == 1 && chordfs_platform::process::has_own_console();
    let parsed = match is_double_click {
        true => Cli::try_parse_from(["chordfs", "ui", "--background"]),
        false => Cli::try_parse(),
    };
    let cli = parsed.unwrap_or_else(|error| {
        if let Some(advice) = command_for_word(&error) {
            output::to_stderr(&format!("error: {advice}"));
            std::process::exit(error.exit_code());
        }
        let whole = error.to_string();
        if error.use_stderr()
            && error.kind() != ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
            && shortened(&whole) != whole
        {
            output::to_stderr(shortened(&whole).trim_end());
            std::process::exit(error.exit_code());
        }
        error.exit()
    });
    let failure = run(cli).err().filter(|error| !failure::is_closed_pipe(error));
    failure.map_or(0, |error| {
        output::to_stderr(&format!("error: {}", shortened(&advice::explain(&error))));
        if is_double_click {
            output::to_stderr("Press Enter to close this window.");
            let _ = std::io::stdin().read_line(&mut String::new());
        }
        failure::exit_code(error)
    })
}

/// Says where a token or a kit belongs, if `argument` holds one.
fn secret_in(argument: &str) -> Option<&'static str> {
    let places = [
        ("chordfs:token-", "a token belongs in the variable CHORDFS_TOKEN"),
        ("chordfs:kit-", "a kit belongs in a file, or on the stdin of `chordfs restore -`"),
    ];
    let argument = argument.to_ascii_lowercase();
    places.into_iter().find_map(|(start, place)| argument.contains(start).then_some(place))
}

/// Names the missing command, if a link or an invite has been pasted in its place.
fn command_for_word(error: &clap::Error) -> Option<&'static str> {
    let commands = [
        ("link", "this is a link, and not a command; fetch it with `chordfs get LINK`"),
        (
            "invite",
            "this is an invite, and not a command; use it with `chordfs node --join INVITE`",
        ),
    ];
    let typed = error.get(ContextKind::InvalidSubcommand)?.to_string();
    commands.into_iter().find_map(|(kind, advice)| word::find(kind, &typed).map(|_| advice))
}

fn run(cli: Cli) -> Result<()> {
    // Raise the limit on open files, because a node holds a socket for each peer and the usual
    // limit is only 1,024.
    chordfs_platform::process::prepare_process();
    cli.profile.iter().for_each(|name| output::name_profile_in_advice(name));
    let home = home::choose(&cli)?;
    if !cli.command.uses_files_of_caller() {
        home.become_owner()?;
    }
    logging::start(&cli, &home)?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
    let outcome = runtime.block_on(commands::run(cli, home));
    // Exit without waiting for the remaining tasks. That loses no data, because everything that was
    // acknowledged is already on disk.
    std::mem::forget(runtime);
    outcome
}
