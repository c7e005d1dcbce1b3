//! `completions` and `man`: the command line, described for shells and for people.

use std::{fs, path::Path};

use anyhow::{Context as _, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use super::Context;
use crate::{args::Cli, output};

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "chordfs", &mut script);
    output::to_stdout(&script)
}

pub fn manual(cx: &Context, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), dir))
        .with_context(|| format!("cannot write manual pages to {}", dir.display()))?;
    cx.out.result(&json!({ "path": dir.to_string_lossy() }), "")
}
