//! The binary describes itself. The `tests` package runs it for everything else.

use std::process::Command;

fn stdout(args: &[&str]) -> String {
    let output =
        Command::new(env!("CARGO_BIN_EXE_chordfs")).args(args).output().expect("it starts");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stdout).into()
}

#[test]
fn help_has_examples() {
    for args in [&["--help"][..], &["node", "--help"], &["publish", "--help"], &["get", "--help"]] {
        assert!(stdout(args).contains("Examples:\n  chordfs "), "{args:?}");
    }
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(stdout(&["completions", shell]).contains("repair-after"), "{shell}");
    }
}
