//! The sweep for an agent that is another program.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};
use srm_core::Time;
use srm_core::reply::{Entry, Hold};
use srm_daemon::{Control, DaemonConfig, Report as Answer};
use srm_io::trace::Recorder;

use super::point::Counts;
use super::{Point, Report, Run, Side};
use crate::Home;
use crate::error::{Error, Result};
use crate::trace::Decoder;

/// Shell commands that drive a home's card. Each gets `VSRM_HOME`, `VSRM_CARD`, `VSRM_SOCKET` and `VSRM_CUT`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Exec {
    /// The work that is cut.
    pub command: String,
    /// Runs before it, to put the agent's own state back.
    pub setup: Option<String>,
    /// Runs once the card is back. With it, a lock or a move left on the card is a failure.
    pub recover: Option<String>,
    /// Runs last. Any exit status but 0 is a failure.
    pub check: Option<String>,
    /// The card comes straight back after each cut.
    pub bounce: bool,
    /// For each command; a minute by default.
    pub timeout: Duration,
    /// Runs just this cut.
    pub only: Option<Point>,
}

struct Session<'a> {
    exec: &'a Exec,
    home: &'a Home,
    card: &'a str,
    /// `None` for an attached card, which has no store to take one of.
    snapshot: Option<String>,
    /// Only a daemon that the sweep started can be overheard.
    recorder: Recorder,
}

impl Exec {
    pub fn new(command: impl Into<String>) -> Self {
        Self {
            command: command.into(),
            setup: None,
            recover: None,
            check: None,
            bounce: false,
            timeout: Duration::from_secs(60),
            only: None,
        }
    }

    /// Starts a daemon unless one serves the home. Every run starts from the card as it is now, and so it is
    /// left.
    ///
    /// # Errors
    /// If the card cannot be controlled, or the command fails with no cut or never reaches the card.
    pub fn run(&self, home: &Home, card: &str, progress: impl Fn(usize, usize)) -> Result<Report> {
        let session = Session {
            exec: self,
            home,
            card,
            snapshot: home.attachment(card)?.is_none().then(|| format!("sweep-{}", std::process::id())),
            recorder: Recorder::in_memory(),
        };
        let mut config = DaemonConfig::default();
        (config.slots, config.recorder) = (vec![card.into()], Some(session.recorder.clone()));
        let _daemon = (!home.is_served()).then(|| home.serve(config)).transpose()?;
        match session.snapshot.clone() {
            Some(name) => drop(session.control(Control::Snapshot(name))?),
            None => tracing::warn!(
                "the card is attached, so it is not put back between runs, and only APDUs are cut"
            ),
        }
        let report = session.sweep(progress);
        session.restore()?;
        if let Some(name) = session.snapshot.clone() {
            session.control(Control::DeleteSnapshot(name))?;
        }
        report
    }
}

impl Session<'_> {
    fn sweep(&self, progress: impl Fn(usize, usize)) -> Result<Report> {
        let (uncut, counts) = self.trial(None)?;
        if counts.apdus == 0 || uncut.failure.is_some() {
            return Err(Error::Refused(format!(
                "with no cut, {}",
                uncut.failure.as_deref().unwrap_or("the command sends no APDU to the card")
            )));
        }
        let side = [if self.exec.bounce { Side::Bounce } else { Side::Card }];
        let points: Vec<_> =
            self.exec.only.map_or_else(|| counts.points(&side).collect(), |point| vec![point]);
        let mut runs = vec![uncut];
        for (index, point) in points.iter().enumerate() {
            let (run, _) = self.trial(Some(*point))?;
            runs.push(Run { completed: run.after_recovery == runs[0].after_recovery, ..run });
            progress(index + 1, points.len());
        }
        Ok(Report { runs })
    }

    fn control(&self, control: Control) -> Result<Answer> {
        self.home.control(self.card, control)
    }

    fn restore(&self) -> Result<()> {
        [Control::Clear, self.snapshot.clone().map_or(Control::Eject, Control::Restore), Control::Insert]
            .into_iter()
            .try_for_each(|control| self.control(control).map(drop))
    }

    fn entries(&self) -> Result<Vec<Entry>> {
        if self.snapshot.is_none() {
            return Ok(Vec::new());
        }
        Ok(if let Answer::Entries(entries) = self.control(Control::Entries)? { entries } else { Vec::new() })
    }

    fn trial(&self, point: Option<Point>) -> Result<(Run, Counts)> {
        let (mut run, mut decoder) = (
            Run { scenario: "exec".into(), cuts: Vec::from_iter(point), completed: true, ..Run::default() },
            Decoder::default(),
        );
        let mut overhear = |heading: &str| {
            (heading.to_owned(), self.recorder.take().iter().map(|record| decoder.record(record)).collect())
        };
        let optional = |name, command: &Option<String>| {
            command.as_ref().map_or(Ok(None), |command| self.shell(name, command, point))
        };
        self.restore()?;
        optional("setup", &self.exec.setup)?.map_or(Ok(()), |failure| Err(Error::Refused(failure)))?;
        overhear("");
        self.control(point.map_or(Control::Clear, |Point { side, cut }| Control::Tear {
            cut,
            stay_out: side != Side::Bounce,
        }))?;
        let ended = self.shell("swept", &self.exec.command, point)?;
        let Answer::Status(status) = self.control(Control::Status)? else {
            return Err(Error::Refused("the daemon gave no status".into()));
        };
        run.after_cut = describe(&self.entries()?);
        run.phases.push(overhear("the command"));
        self.control(Control::Clear).and_then(|_| self.control(Control::Insert))?;
        let recovered = optional("recovery", &self.exec.recover)?;
        run.phases.push(overhear("recovery"));
        let entries = self.entries()?;
        run.after_recovery = describe(&entries);
        let is_held = self.exec.recover.is_some() && entries.iter().any(|entry| entry.hold != Hold::Free);
        run.failure = ended
            .filter(|failure| point.is_none() || failure.ends_with("did not end in time"))
            .or((point.is_some() && !status.torn).then(|| {
                "the cut was never reached: the command does not repeat itself; reset its own state with \
                 --setup"
                    .into()
            }))
            .or(recovered)
            .or(is_held.then(|| "after recovery the card still has rights locked or moving".into()))
            .or(optional("check", &self.exec.check)?);
        Ok((run, Counts { apdus: status.apdus, card_writes: status.writes, agent_writes: 0 }))
    }

    /// How the command failed, if it did.
    fn shell(&self, name: &str, command: &str, point: Option<Point>) -> Result<Option<String>> {
        let failed = |error| Error::Refused(format!("cannot run the {name} command: {error}"));
        let mut shell = Command::new("sh");
        shell
            .args(["-c", command])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .process_group(0);
        shell
            .env("VSRM_HOME", self.home.root())
            .env("VSRM_CARD", self.card)
            .env("VSRM_SOCKET", self.home.socket())
            .env("VSRM_CUT", point.map(|point| point.to_string()).unwrap_or_default());
        let child = shell.spawn().map_err(failed)?;
        let (group, (sender, ended)) = (Pid::from_child(&child), mpsc::channel());
        std::thread::spawn(move || sender.send(child.wait_with_output()));
        let Ok(output) = ended.recv_timeout(self.exec.timeout) else {
            kill_process_group(group, Signal::KILL).map_err(|error| failed(error.into()))?;
            return Ok(Some(format!("the {name} command did not end in time")));
        };
        let output = output.map_err(failed)?;
        let said = String::from_utf8_lossy(&output.stderr)
            .lines()
            .next_back()
            .map(|line| format!(": {}", srm_core::Printable(line)))
            .unwrap_or_default();
        Ok((!output.status.success())
            .then(|| format!("the {name} command ended with {}{said}", output.status)))
    }
}

fn describe(entries: &[Entry]) -> String {
    let entry = |entry: &Entry| {
        let terms: Vec<_> = entry
            .esf
            .describe(Time::from(std::time::UNIX_EPOCH))
            .into_iter()
            .map(|(action, terms)| format!("{action}: {terms}"))
            .collect();
        let hold = match entry.hold {
            Hold::Free => "",
            Hold::Locked { .. } => ", locked",
            _ => ", moving",
        };
        format!("{} ({}{hold})", entry.esf.id, terms.join("; "))
    };
    if entries.is_empty() {
        "no rights".into()
    } else {
        entries.iter().map(entry).collect::<Vec<_>>().join(", ")
    }
}
