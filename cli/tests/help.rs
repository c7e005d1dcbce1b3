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

#[test]
fn each_command_has_a_manual_page() {
    let scratch = tempfile::tempdir().expect("a folder");
    let dir = scratch.path().join("man/man1");
    stdout(&["man", dir.to_str().expect("a plain path")]);
    for (page, word) in
        [("chordfs", "Exit codes"), ("chordfs-get", "reuse"), ("chordfs-admin-add", "MEMBER")]
    {
        let text = std::fs::read_to_string(dir.join(format!("{page}.1"))).expect(page);
        assert!(text.contains(word), "{page}: {text}");
    }
}
