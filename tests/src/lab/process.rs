//! Running one program, with a deadline and a look for panics.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Output, Stdio},
    sync::mpsc,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{DEADLINE, until};

/// A command that has yet to run.
pub struct Run(pub Command);

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Run {
    /// Wraps any program, with its output captured and HTTP proxies disabled.
    pub fn of(mut command: Command) -> Self {
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .env("no_proxy", "*");
        Self(command)
    }

    /// Starts it.
    pub fn spawn(mut self) -> Running {
        Running(self.0.spawn().expect("the program starts"))
    }

    /// Runs the command until it exits, whether it succeeds or fails.
    #[track_caller]
    pub fn output(mut self) -> Output {
        let child = self.0.spawn().expect("the program starts");
        let (pid, (send, done)) = (Pid::from_child(&child), mpsc::channel());
        std::thread::spawn(move || send.send(child.wait_with_output()));
        let Ok(output) = done.recv_timeout(DEADLINE) else {
            let _ = kill_process(pid, Signal::KILL);
            panic!("{:?} hangs", self.0);
        };
        let output = output.expect("its output");
        assert_no_panic(&output.stderr);
        output
    }

    /// Runs the command, which must succeed, and returns its stdout.
    #[track_caller]
    pub fn bytes(self) -> Vec<u8> {
        let (shown, output) = (format!("{:?}", self.0), self.output());
        assert!(
            output.status.success(),
            "{shown}: {}: {}",
            output.status,
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    /// Runs the command, which must succeed, and returns its trimmed stdout.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.bytes()).trim().into()
    }

    /// Runs the command with `--json` and parses its output. The command must succeed.
    #[track_caller]
    pub fn json(mut self) -> Value {
        self.0.arg("--json");
        serde_json::from_slice(&self.bytes()).expect("one JSON object")
    }

    /// Runs the command, which must succeed, and returns its stderr.
    #[track_caller]
    pub fn said(self) -> String {
        let output = self.output();
        let said = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{said}");
        said
    }

    /// Runs the command with `--json` and ignores its exit status. Returns the parsed output, or
    /// null if the output is not JSON.
    pub fn report(mut self) -> Value {
        self.0.arg("--json");
        serde_json::from_slice(&self.output().stdout).unwrap_or_default()
    }

    /// Runs the command, which must exit with `code`, print nothing to stdout, and include `why` in
    /// its stderr.
    #[track_caller]
    pub fn fails(self, code: i32, why: &str) {
        let output = self.output();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && said.contains(why),
            "{}: {said}",
            output.status
        );
        assert_eq!(String::from_utf8_lossy(&output.stdout), "");
    }
}

impl Running {
    /// The first line of its stdout, or nothing if it ends or hangs first.
    pub fn first_line(&mut self) -> String {
        let (stdout, (send, line)) = (self.0.stdout.take().expect("a pipe"), mpsc::channel());
        std::thread::spawn(move || send.send(BufReader::new(stdout).lines().next()));
        line.recv_timeout(DEADLINE).ok().flatten().and_then(Result::ok).unwrap_or_default()
    }

    /// Sends it `signal`.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).expect("a live process");
    }

    /// Waits for the process to exit, and returns whether it succeeded.
    #[track_caller]
    pub fn succeeds(&mut self) -> bool {
        until("a process ends", || self.0.try_wait().is_ok_and(|status| status.is_some()));
        self.0.wait().is_ok_and(|status| status.success())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A process goes on after a panic in one of its tasks, so only its stderr shows the panic.
#[track_caller]
pub(super) fn assert_no_panic(stderr: &[u8]) {
    let stderr = String::from_utf8_lossy(stderr);
    assert!(!stderr.contains("panicked at"), "a process panicked:\n{stderr}");
}
