//! A scratch folder with a home in it, and the processes that a test runs there.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub(crate) const VSRM: &str = env!("CARGO_BIN_EXE_vsrm");
pub(crate) const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub(crate) const SONG: &str = "cid:song@example.com";
/// The key of the song's rights.
pub(crate) const KEY: &str = "000102030405060708090a0b0c0d0e0f";
/// Only a test that is already failing waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Sandbox(tempfile::TempDir);

#[derive(Debug)]
pub(crate) struct Ran {
    line: String,
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// Requires words for people, which a later release may change. It is for tests of a message or a display itself.
    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        self.shows(words)
    }

    /// Requires a value that no rewording changes: an id, a file, a flag, bytes, or another program's output.
    #[track_caller]
    pub(crate) fn shows(self, text: &str) -> Self {
        assert!(
            self.out.contains(text) || self.err.contains(text),
            "`{}` does not print {text:?}:\n{}{}",
            self.line,
            self.out,
            self.err
        );
        self
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

impl Sandbox {
    /// It starts with the vectors in it.
    pub(crate) fn new() -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        sandbox.ok("cp \"$ROOT\"/tests/vectors/* .");
        sandbox
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub(crate) fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// A line of bash, with `vsrm` on its path.
    pub(crate) fn command(&self, line: &str) -> Command {
        let path = format!(
            "{}:{}:/usr/sbin",
            Path::new(VSRM).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new("bash");
        command.args(["-e", "-o", "pipefail", "-c", line]).current_dir(self.0.path()).stdin(Stdio::null());
        command
            .env("PATH", path)
            .env("ROOT", ROOT)
            .env("VSRM_HOME", self.path("home"))
            .env_remove("VSRM_CARD");
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Ran {
        let output = self.command(line).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(output.status.code() != Some(127), "a program is missing; tests/run installs it: {err}");
        assert!(!err.contains("panicked"), "`{line}`: {err}");
        Ran { line: line.into(), code: output.status.code(), out, err }
    }

    #[track_caller]
    pub(crate) fn exits(&self, code: i32, line: &str) -> Ran {
        let ran = self.run(line);
        assert!(
            ran.code == Some(code),
            "`{line}` ended with {:?}, not {code}:\n{}{}",
            ran.code,
            ran.out,
            ran.err
        );
        ran
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> Ran {
        self.exits(0, line)
    }

    /// Starts a process, and waits for a line of its output that has `word` in it.
    #[track_caller]
    pub(crate) fn start(&self, line: &str, word: &str) -> (Process, String) {
        let mut child = self
            .command(&format!("exec {line} 2>&1"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, lines) = channel();
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).for_each(|line| drop(sender.send(line)))
        });
        let mut process = Process { child, lines, said: String::new() };
        let found = process.wait_for(word);
        (process, found)
    }

    #[track_caller]
    pub(crate) fn serve(&self, flags: &str) -> Process {
        self.start(&format!("vsrm serve {flags}"), "ready on").0
    }

    /// Installs rights to play the song that many times, under the id "counted".
    pub(crate) fn install_count(&self, count: u32, flags: &str) {
        self.ok(&format!(
            "vsrm issue {SONG} --id counted --key {KEY} --play --count {count} | vsrm install - {flags}"
        ));
    }

    /// Each ESF's place, and what remains of its first constraint.
    pub(crate) fn remaining(&self, flags: &str) -> Vec<(String, u64)> {
        let remaining = |rights: &serde_json::Value| {
            assert!(rights["locked"] == false, "{rights}");
            assert!(rights["moving"] == false, "{rights}");
            (
                rights["place"].as_str().unwrap().into(),
                rights["esf"]["permissions"][0]["clauses"][0]["constraints"][0]["remaining"]
                    .as_u64()
                    .unwrap(),
            )
        };
        self.ok(&format!("vsrm list --json {flags}")).json()["rights"]
            .as_array()
            .unwrap()
            .iter()
            .map(remaining)
            .collect()
    }

    /// The exit codes of `count` copies of a command that run at once, in order.
    pub(crate) fn race(&self, count: usize, line: &str) -> Vec<i32> {
        let children: Vec<_> = (0..count)
            .map(|_| self.command(line).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
            .collect();
        let mut codes: Vec<_> =
            children.into_iter().map(|mut child| child.wait().unwrap().code().unwrap()).collect();
        codes.sort_unstable();
        codes
    }
}

/// It is killed when dropped.
pub(crate) struct Process {
    child: Child,
    lines: Receiver<String>,
    /// Its output so far.
    pub said: String,
}

impl Process {
    #[track_caller]
    pub(crate) fn wait_for(&mut self, word: &str) -> String {
        loop {
            let Ok(line) = self.lines.recv_timeout(PATIENCE) else {
                panic!("no line with {word:?} came after:\n{}", self.said)
            };
            self.said += &format!("{line}\n");
            if line.contains(word) {
                return line;
            }
        }
    }

    /// Passes over what it has written so far.
    pub(crate) fn skip_output(&mut self) {
        self.said.extend(self.lines.try_iter().map(|line| line + "\n"));
    }

    /// Types a line, and waits for one that has `word` in it.
    #[track_caller]
    pub(crate) fn answer(&mut self, line: &str, word: &str) -> String {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.wait_for(word)
    }

    pub(crate) fn exit_code(mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Returns its exit code and all its output.
    pub(crate) fn stop(mut self, signal: Signal) -> (Option<i32>, String) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let code = self.child.wait().unwrap().code();
        (code, self.said.clone() + &self.lines.iter().collect::<Vec<_>>().join("\n"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

/// Runs `body` in mount and network namespaces of its own, by running the calling test again inside them.
/// There, /run is empty, no USB reader shows, and only loopback exists.
pub(crate) fn in_namespaces(body: impl FnOnce()) {
    if std::env::var_os("VSRM_TEST_INSIDE").is_some() {
        return body();
    }
    let sandbox = Sandbox::new();
    let thread = std::thread::current();
    let user = if rustix::process::geteuid().is_root() { "" } else { "--map-root-user" };
    let prepare = "ip link set lo up && mount -t tmpfs tmpfs /run && { [ ! -d /dev/bus/usb ] || mount -t tmpfs tmpfs /dev/bus/usb; }";
    let again = format!(
        "'{}' --exact {} --nocapture",
        std::env::current_exe().unwrap().display(),
        thread.name().unwrap()
    );
    let output = sandbox
        .command(&format!(
            "VSRM_TEST_INSIDE=1 unshare --mount --net {user} sh -c \"{prepare} && exec {again}\" 2>&1"
        ))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{said}");
    assert!(said.contains("1 passed"), "{said}");
}
