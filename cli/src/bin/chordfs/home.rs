//! Which home a command works on.

use std::env;

use anyhow::Result;
use chordfs::{Home, TOKEN_VARIABLE};

use crate::{args::Cli, failure::usage, output::to_stderr};

const VARIABLE: &str = "CHORDFS_HOME";

/// `--profile` overrides the variable, because a flag is the later word.
pub fn choose(cli: &Cli) -> Result<Home> {
    let path = cli.home.as_ref().filter(|path| !path.is_empty());
    let Some(name) = &cli.profile else {
        return Ok(path.map_or_else(Home::open_default, Home::open)?);
    };
    if path.is_some() && path != env::var_os(VARIABLE).as_ref() {
        return Err(usage("give either --home or --profile"));
    }
    let home = Home::open_profile(name)?;
    if home.path().exists() {
        return Ok(home);
    }
    let known = match Home::profiles().join(", ") {
        names if names.is_empty() => String::new(),
        names => format!(" (there are: {names})"),
    };
    // After a slip in the name, any other command would act on a new ring and report success.
    if cli.command.begins_home() || env::var_os(TOKEN_VARIABLE).is_some() {
        if !cli.quiet {
            to_stderr(&format!("This begins the new profile `{name}`{known}."));
        }
        return Ok(home);
    }
    Err(usage(format!(
        "there is no profile `{name}`{known}; `chordfs ui`, `chordfs node` or `chordfs join` begins one"
    )))
}
