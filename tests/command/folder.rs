//! A scratch folder with a home in it, and the command run there.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use serde_json::Value;
use srm_io::platform::{quoted, split_words};

/// Only a test that is already failing waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Its path has a space in it, as a home's often has on Windows and macOS.
pub(crate) struct Folder(tempfile::TempDir);

/// What a command wrote.
pub(crate) struct Output {
    pub out: String,
    pub err: String,
}

impl Output {
    /// Requires words for people, which a later release may change. It is for tests of a message or a display itself.
    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        self.shows(words)
    }

    /// Requires a value that no rewording changes, such as an id, a file, a flag or a key.
    #[track_caller]
    pub(crate) fn shows(self, text: &str) -> Self {
        assert!(
            self.out.contains(text) || self.err.contains(text),
            "no {text:?} in:\n{}{}",
            self.out,
            self.err
        );
        self
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }

    /// Of a command with `--json`: the reason of its first error.
    pub(crate) fn reason(&self) -> String {
        let answer = self.json();
        let error = answer.get("error").unwrap_or(&answer["errors"][0]);
        error["reason"].as_str().unwrap().into()
    }

    /// Of `use --json`: where the rights that paid are, and what remains of their first constraint.
    pub(crate) fn receipt(&self) -> (String, u64) {
        let receipt = &self.json()["receipt"];
        let constraint = &receipt["state"]["permissions"][0]["clauses"][0]["constraints"][0];
        (receipt["place"].as_str().unwrap().into(), constraint["remaining"].as_u64().unwrap())
    }
}

/// The command's path. Under wine, the one that cargo gives has no drive letter.
pub(crate) fn program() -> PathBuf {
    std::path::absolute(env!("CARGO_BIN_EXE_vsrm")).unwrap()
}

/// A line for the system's shell that runs the command with `words`.
pub(crate) fn shell_line(words: &str) -> String {
    format!("{} {words}", quoted(program().to_str().unwrap()))
}

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::Builder::new().prefix("a b").tempdir().unwrap())
    }

    /// Its home is a copy of a folder of `tests/stored`.
    pub(crate) fn with_stored(name: &str) -> Self {
        let folder = Self::new();
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored").join(name), &folder.path("home"));
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Has `command` run here, with this home.
    pub(crate) fn enter(&self, command: &mut Command) {
        command.current_dir(self.0.path()).env("VSRM_HOME", self.path("home")).env_remove("VSRM_CARD");
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(program());
        command.args(split_words(words).unwrap()).stdin(Stdio::null());
        self.enter(&mut command);
        command
    }

    /// Runs the command with `words`, and then `more` as they are.
    #[track_caller]
    pub(crate) fn exits_with(&self, code: i32, words: &str, more: &[&str]) -> Output {
        let output = self.command(words).args(more).output().unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(output.status.code(), Some(code), "vsrm {words} {more:?}:\n{out}{err}");
        Output { out, err }
    }

    #[track_caller]
    pub(crate) fn exits(&self, code: i32, words: &str) -> Output {
        self.exits_with(code, words, &[])
    }

    #[track_caller]
    pub(crate) fn ok(&self, words: &str) -> Output {
        self.exits(0, words)
    }

    /// Starts a daemon, and gives the JSON with which it says that it is ready.
    pub(crate) fn serve(&self, flags: &str) -> (Running, Value) {
        let mut child = self
            .command(&format!("serve --json {flags}"))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let running = Running(child);
        let (sender, ready) = mpsc::channel();
        std::thread::spawn(move || {
            let mut text = String::new();
            for line in output.lines().map_while(Result::ok) {
                text += &line;
                if let Ok(document) = serde_json::from_str(&text) {
                    drop(sender.send(document));
                }
            }
        });
        let ready: Value = ready.recv_timeout(PATIENCE).unwrap();
        assert_eq!(ready["ready"], true, "{ready}");
        (running, ready)
    }

    /// Installs rights to play cid:song that many times.
    pub(crate) fn install_count(&self, count: u64) {
        self.ok(&format!("issue cid:song --id counted --play --count {count} -o counted.xml"));
        self.ok("install counted.xml");
    }

    /// What is left of the only rights, which must be free.
    pub(crate) fn remaining(&self) -> u64 {
        let listed = self.ok("list --json").json();
        let [rights] = &listed["rights"].as_array().unwrap()[..] else { panic!("{listed}") };
        assert!(rights["locked"] == false && rights["moving"] == false, "{rights}");
        rights["esf"]["permissions"][0]["clauses"][0]["constraints"][0]["remaining"].as_u64().unwrap()
    }
}

/// A process that is killed when this is dropped, with no chance to clean up.
pub(crate) struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir(to).unwrap();
    for entry in from.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let target = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy(&path, &target);
        } else {
            std::fs::copy(path, target).unwrap();
        }
    }
}
