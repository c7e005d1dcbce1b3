//! Runs real `chordfs` processes in a scratch folder, on loopback. These helpers panic on any
//! failure.

mod process;

use std::{
    ffi::{OsStr, OsString},
    fs,
    io::{self, Write},
    os::unix::fs::{PermissionsExt, chown},
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

use self::process::assert_no_panic;
pub use self::process::{Run, Running};
use crate::trees::contents;

/// A timeout far longer than any step takes, even on a busy machine. Its only purpose is to turn a
/// hang into a failure.
const DEADLINE: Duration = Duration::from_secs(150);

/// A user without privileges.
pub const NOBODY: u32 = 65534;

/// `cmd!(home, "get", link)` builds a [`Run`] of that `chordfs` command in the given [`Home`].
#[macro_export]
macro_rules! cmd {
    ($home:expr $(, $arg:expr)* $(,)?) => { $home.command(&[$(::std::ffi::OsStr::new(&$arg)),*]) };
}

/// The scratch folder.
pub struct Lab {
    folder: TempDir,
    made: AtomicU64,
}

/// One user's machine: a home, and perhaps a running node.
pub struct Home {
    /// The home folder.
    pub path: PathBuf,
    /// The JSON line that the node printed when it was ready.
    pub ready: Value,
    /// What to run every command through, such as `ip netns exec`.
    pub wrapper: Vec<OsString>,
    /// The `chordfs` that it runs.
    pub program: PathBuf,
    node: Option<Running>,
}

/// The binary of the same build as the running test or benchmark.
pub fn binary() -> PathBuf {
    let own = std::env::current_exe().expect("a path of its own");
    let found = own
        .ancestors()
        .skip(1)
        .take(2)
        .map(|folder| folder.join("chordfs"))
        .find(|path| path.is_file());
    found.expect("no chordfs binary; build and test with --workspace")
}

/// Polls until `holds`, and returns how long that took.
#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
    start.elapsed()
}

/// Reports that a test cannot run here, bypassing the test runner's capture of output. With
/// `CHORDFS_TEST_NO_SKIP` set, as in CI, the test fails instead.
pub fn skip(why: &str) {
    assert!(std::env::var_os("CHORDFS_TEST_NO_SKIP").is_none(), "this test cannot run: {why}");
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(io::stderr(), "SKIPPED {test}: {why}");
}

/// Whether `program` is installed. If not, the test is reported as skipped.
pub fn has(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_there = std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    if !is_there {
        skip(&format!("{program} is not installed"));
    }
    is_there
}

/// Whether the tests run as root, and so can act as other users. If not, the test is reported as
/// skipped.
pub fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        skip("it needs root");
    }
    is_root
}

/// The string field `name` of a JSON object.
#[track_caller]
pub fn field(object: &Value, name: &str) -> String {
    object[name].as_str().unwrap_or_else(|| panic!("no {name} in {object}")).into()
}

/// A random loopback address for one node alone, so that the node finds its port still free when it
/// restarts.
pub fn own_loopback() -> String {
    format!("127.{}.{}.{}:0", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255))
}

/// A wrapper under which the time of day is as libfaketime reads `time`.
pub fn with_clock(time: &str) -> Vec<OsString> {
    let mut asking = Command::new("faketime");
    asking.args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]);
    let library = format!("LD_PRELOAD={}", Run::of(asking).text());
    ["env", &library, &format!("FAKETIME={time}"), "FAKETIME_DONT_FAKE_MONOTONIC=1"]
        .map(Into::into)
        .into()
}

impl Default for Lab {
    fn default() -> Self {
        Self { folder: tempfile::tempdir().expect("a scratch folder"), made: AtomicU64::new(0) }
    }
}

impl Lab {
    /// An unused path in the scratch folder.
    pub fn path(&self) -> PathBuf {
        self.folder.path().join(format!("p{}", self.made.fetch_add(1, Ordering::Relaxed)))
    }

    /// A file of `len` random bytes.
    pub fn file(&self, len: u64) -> PathBuf {
        let path = self.path();
        let mut rng = fastrand::Rng::with_seed(self.made.load(Ordering::Relaxed));
        let (mut file, mut piece) = (fs::File::create(&path).expect("a file"), vec![0; 1 << 20]);
        for start in (0..len).step_by(piece.len()) {
            rng.fill(&mut piece);
            file.write_all(&piece[..piece.len().min((len - start) as usize)]).expect("room");
        }
        path
    }

    /// A folder with these paths and contents.
    pub fn folder(&self, files: &[(&str, &str)]) -> PathBuf {
        let folder = self.path();
        fs::create_dir(&folder).expect("a folder");
        for (path, text) in files {
            let path = folder.join(path);
            path.parent().map(fs::create_dir_all);
            fs::write(path, text).expect("a file");
        }
        folder
    }

    /// An empty home.
    pub fn home(&self) -> Home {
        Home {
            path: self.path(),
            ready: Value::Null,
            wrapper: Vec::new(),
            program: binary(),
            node: None,
        }
    }

    /// An empty home whose commands start with the default action for every signal. They would
    /// otherwise inherit ignored signals if the tests run under `nohup` or in the background.
    pub fn home_at_a_terminal(&self) -> Home {
        Home { wrapper: ["env", "--default-signal"].map(Into::into).into(), ..self.home() }
    }

    /// An empty home whose commands run as [`NOBODY`]. Only root can make one.
    pub fn home_of_nobody(&self) -> Home {
        let mut home = Home { program: self.path(), ..self.home() };
        // Copy the binary, because the build folder may be accessible only to root.
        let mut copy = Command::new("cp");
        copy.arg(binary()).arg(&home.program);
        Run::of(copy).bytes();
        fs::set_permissions(self.folder.path(), PermissionsExt::from_mode(0o755))
            .expect("an open lab");
        fs::create_dir(&home.path)
            .and_then(|()| chown(&home.path, Some(NOBODY), Some(NOBODY)))
            .expect("a home");
        let setpriv = format!("setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups");
        home.wrapper = setpriv.split(' ').map(Into::into).collect();
        home
    }

    /// A consistent ring of `size` nodes, each started with `flags`.
    pub fn ring(&self, size: usize, flags: &[&str]) -> Vec<Home> {
        let mut nodes = vec![self.home()];
        nodes[0].start(&[&["--listen", &own_loopback()], flags].concat());
        for _ in 1..size {
            nodes.push(self.join(&nodes[0], flags));
        }
        nodes[0].wait_for_ring(size);
        nodes
    }

    /// A new member that runs no node, and joins with an invite from `member`.
    pub fn laptop(&self, member: &Home) -> Home {
        let home = self.home();
        cmd!(home, "join", member.invite()).bytes();
        home
    }

    /// Like [`laptop`](Self::laptop), and it has the publisher key of `member`.
    pub fn second_machine(&self, member: &Home) -> Home {
        let home = self.laptop(member);
        fs::copy(member.path.join("publisher.key"), home.path.join("publisher.key"))
            .expect("a key");
        home
    }

    /// A copy of `home`, whose node must not be running.
    pub fn copy(&self, home: &Home) -> Home {
        let (copy, mut cp) = (self.home(), Command::new("cp"));
        cp.arg("-a").arg(&home.path).arg(&copy.path);
        Run::of(cp).bytes();
        copy
    }

    /// A new node, which joins with an invite from `member`.
    pub fn join(&self, member: &Home, flags: &[&str]) -> Home {
        let mut home = self.home();
        home.start(&[&["--listen", &own_loopback(), "--join", &member.invite()], flags].concat());
        home
    }
}

impl Home {
    /// See [`cmd!`].
    pub fn command(&self, args: &[&OsStr]) -> Run {
        let words = [
            &self.wrapper[..],
            &[self.program.clone().into(), "--home".into(), self.path.clone().into()],
        ]
        .concat();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(args).current_dir(self.path.parent().unwrap_or(&self.path));
        Run::of(command)
    }

    /// Starts the home's node, and returns once the node is ready. With no flags, the node uses its
    /// saved settings.
    #[track_caller]
    pub fn start(&mut self, flags: &[&str]) {
        let log =
            fs::File::options().create(true).append(true).open(self.path.with_extension("log"));
        let mut run = cmd!(self, "node", "--json");
        run.0.args(flags).stderr(log.expect("a log"));
        let mut node = run.spawn();
        self.ready = serde_json::from_str(&node.first_line())
            .unwrap_or_else(|_| panic!("no node: {}", self.log()));
        self.node = Some(node);
    }

    /// Starts its node with default settings, in the ring of `member`.
    #[track_caller]
    pub fn joined(mut self, member: &Self) -> Self {
        self.start(&["--join", &member.invite()]);
        self
    }

    /// The numeric field `name` in the output of `chordfs status`.
    #[track_caller]
    pub fn count(&self, name: &str) -> u64 {
        cmd!(self, "status").json()[name].as_u64().expect("a number")
    }

    /// Its node.
    pub fn node(&mut self) -> &mut Running {
        self.node.as_mut().expect("a node")
    }

    /// Ends its node with SIGKILL.
    pub fn kill(&mut self) {
        self.node = None;
    }

    /// What its nodes have written to stderr.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path.with_extension("log")).unwrap_or_default()
    }

    /// The first address of its node.
    pub fn addr(&self) -> String {
        self.ready["addrs"][0].as_str().expect("an address").into()
    }

    /// The home's member id.
    pub fn member_id(&self) -> String {
        field(&cmd!(self, "status").json(), "member_id")
    }

    /// An invite to its ring.
    pub fn invite(&self) -> String {
        cmd!(self, "invite").text()
    }

    /// Publishes `path`, and returns the link.
    #[track_caller]
    pub fn publish(&self, path: &Path) -> String {
        field(&cmd!(self, "publish", path).json(), "link")
    }

    /// This home, with `token` in the environment of its commands.
    pub fn with_token(mut self, token: &str) -> Self {
        self.wrapper = vec!["env".into(), format!("CHORDFS_TOKEN={token}").into()];
        self
    }

    /// The title of each publication and mirror that `chordfs list` shows, such as `app@2`.
    #[track_caller]
    pub fn listed(&self) -> Vec<String> {
        let items = cmd!(self, "list").json()["items"].take();
        let title = |item: &Value| match item["version"].as_u64() {
            Some(version) => format!("{}@{version}", field(item, "title")),
            None => field(item, "title"),
        };
        items.as_array().expect("a list").iter().map(title).collect()
    }

    /// Waits until it sees a consistent ring of `size`.
    #[track_caller]
    pub fn wait_for_ring(&self, size: usize) -> Duration {
        until(&format!("there is a ring of {size}"), || {
            let ring = cmd!(self, "ring").report();
            ring["consistent"] == true
                && ring["members"].as_array().is_some_and(|all| all.len() == size)
        })
    }

    /// Waits until every block of `target` has `copies`.
    #[track_caller]
    pub fn wait_for_copies(&self, target: &str, copies: u8) {
        until(&format!("there are {copies} copies"), || {
            cmd!(self, "check", target).report()["min_copies"] == copies
        });
    }

    /// Gets `target`, and requires that it equals `original`.
    #[track_caller]
    pub fn fetches(&self, target: &str, original: &Path) {
        let scratch = tempfile::tempdir().expect("a scratch folder");
        let copy = scratch.path().join("copy");
        cmd!(self, "get", target, "-o", copy).bytes();
        assert!(
            contents(&copy) == contents(original),
            "{} came back different",
            original.display()
        );
    }
}

impl Drop for Lab {
    /// Checks the logs of all nodes that have run here for panics.
    fn drop(&mut self) {
        let entries = fs::read_dir(self.folder.path()).into_iter().flatten().flatten();
        let logs = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension() == Some("log".as_ref()));
        for log in logs.filter(|_| !std::thread::panicking()) {
            assert_no_panic(&fs::read(log).unwrap_or_default());
        }
    }
}
