//! Talking HTTP to a node, through curl.

use std::{path::PathBuf, process::Command};

use serde_json::{Value, json};

use crate::{
    cmd,
    lab::{Home, Lab, Run, field, until},
};

/// The flags with which curl asks as a browser does for a page.
pub const AS_BROWSER: [&str; 2] = ["-H", "Accept: text/html,application/xhtml+xml,*/*;q=0.8"];

/// The status, the headers in lower case, and the body.
pub fn ask(url: &str, flags: &[&str]) -> (u16, String, Vec<u8>) {
    let mut curl = Command::new("curl");
    curl.args(["-si", "--path-as-is", "-H", "Expect:", url]).args(flags);
    let mut body = Run::of(curl).bytes();
    let end = body.windows(4).position(|window| window == b"\r\n\r\n").expect("a head");
    let head = String::from_utf8_lossy(body.drain(..end + 4).as_slice()).to_lowercase();
    (head[9..12].parse().expect("a status"), head, body)
}

/// A session with the app of a running node.
#[derive(Debug)]
pub struct App {
    /// The app's address, which ends in a slash.
    pub url: String,
    /// The file with the session's cookie.
    pub cookies: PathBuf,
    /// The session's key.
    pub key: String,
}

impl App {
    /// Signs in as `docs/api.md` says.
    pub fn of(lab: &Lab, node: &Home) -> Self {
        let entrance = cmd!(node, "ui", "--no-open").text();
        let (url, token) = entrance.split_once("#token=").expect("a token");
        let (cookies, body) = (lab.path(), json!({ "token": token }).to_string());
        let flags = ["-c", cookies.to_str().expect("text"), "--json", &body];
        let session =
            serde_json::from_slice(&ask(&format!("{url}api/session"), &flags).2).expect("JSON");
        Self { url: url.into(), cookies, key: field(&session, "key") }
    }

    /// Calls `/api/PATH` with further `flags` for curl.
    pub fn call(&self, path: &str, flags: &[&str]) -> (u16, Value) {
        let key = format!("X-Chordfs-Key: {}", self.key);
        let flags = [&["-b", self.cookies.to_str().expect("text"), "-H", &key], flags].concat();
        let (status, _, body) = ask(&format!("{}api/{path}", self.url), &flags);
        (status, serde_json::from_slice(&body).unwrap_or_default())
    }

    /// A read that must succeed.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        succeeded(self.call(path, &[]))
    }

    /// A change that must succeed.
    #[track_caller]
    pub fn post(&self, path: &str, body: &Value) -> Value {
        succeeded(self.call(path, &["--json", &body.to_string()]))
    }

    /// The job with the id `job`, or null.
    pub fn job(&self, job: &Value) -> Value {
        let jobs = self.get("state")["jobs"].take();
        jobs.as_array()
            .into_iter()
            .flatten()
            .find(|own| own["id"] == *job)
            .cloned()
            .unwrap_or_default()
    }

    /// The result of `job`, which must succeed.
    #[track_caller]
    pub fn result(&self, job: &Value) -> Value {
        until("a job ends", || ["done", "failed"].iter().any(|end| self.job(job)["state"] == *end));
        let mut ended = self.job(job);
        assert_eq!(ended["state"], "done", "{ended}");
        ended["result"].take()
    }
}

#[track_caller]
fn succeeded((status, body): (u16, Value)) -> Value {
    assert_eq!(status, 200, "{body}");
    body
}
