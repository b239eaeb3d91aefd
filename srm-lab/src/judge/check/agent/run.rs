//! What one case runs on: a card on a socket, a folder for the agent, and another device.

use std::process::Command;
use std::sync::Arc;

use srm_client::Clock;
use srm_client::link::Link;
use srm_core::message::{Change, Request};
use srm_core::pki::Crl;
use srm_core::reply::{Entry, Hold, Reply};
use srm_core::{Action, Esf, Handle, OperationId, Random, RoId, Time};
use srm_daemon::{Address, Card, CardConfig, Control, Daemon, DaemonConfig, Slot, Status};
use srm_io::trace::Recorder;
use tempfile::TempDir;

use super::AgentSuite;
use super::pki::Pki;
use super::tamper::{Tamper, WireFault};
use crate::InProcess;
use crate::check::rights::start_time;
use crate::error::{Error, in_file};
use crate::judge::process::{self, Supervision};
use crate::referee::{Disturbance, Ending, Evidence, Step, Task, judge};

/// Why a case ends before its script does.
pub(super) enum Stop {
    /// A rule is broken already, and further steps would only show what follows from that.
    Early,
    Skip(String),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub(super) type Played<T = ()> = Result<T, Stop>;

pub(super) struct CaseRun<'a> {
    suite: &'a AgentSuite,
    pub pki: &'a Pki,
    /// DRM time.
    pub now: Time,
    evidence: Evidence,
    /// The card's counts of APDUs and writes in each step.
    pub counts: Vec<Status>,
    /// What the next step is told to the referee as.
    disturbance: Disturbance,
    has_list: bool,
    served: Option<Served>,
    folder: TempDir,
}

struct Served {
    card: Card,
    tamper: Arc<Tamper>,
    recorder: Recorder,
    _daemon: Daemon,
}

impl<'a> CaseRun<'a> {
    pub(super) fn new(suite: &'a AgentSuite, pki: &'a Pki) -> Result<Self, Error> {
        let folder = TempDir::new_in(pki.folder()).map_err(in_file(pki.folder()))?;
        std::fs::create_dir(folder.path().join("state")).map_err(in_file(folder.path()))?;
        let mut evidence = Evidence::default();
        evidence.other_devices.push(pki.other.id());
        Ok(Self {
            suite,
            pki,
            now: start_time(),
            evidence,
            counts: Vec::new(),
            disturbance: Disturbance::None,
            has_list: false,
            served: None,
            folder,
        })
    }

    pub(super) fn evidence(&self) -> &Evidence {
        &self.evidence
    }

    /// A sound card, secure unless the suite is for open ones.
    pub(super) fn config(&self) -> CardConfig {
        if self.suite.open {
            CardConfig::open()
        } else {
            CardConfig::secure(self.pki.card.clone(), self.pki.authority.trust())
        }
    }

    /// Puts a sound card with these rights into the slot.
    pub(super) fn insert(&mut self, esfs: Vec<Esf>) -> Played {
        self.insert_card(self.config(), esfs)
    }

    pub(super) fn insert_card(&mut self, config: CardConfig, esfs: Vec<Esf>) -> Played {
        let card = Card::in_memory(config)?;
        let recorder = Recorder::in_memory();
        let tamper = Arc::new(Tamper::new(card.clone(), recorder.clone()));
        let contacts = tamper.clone();
        let slot = Slot::new("the suite", move || contacts.contact());
        let mut daemon = DaemonConfig::default();
        daemon.listen.push(Address::Unix(self.folder.path().join("vsrm.sock")));
        daemon.slots.push(crate::Home::DEFAULT.into());
        let daemon = Daemon::start_with_slots(daemon, move |_| Ok(slot.clone()))?;
        self.served = Some(Served { card, tamper, recorder, _daemon: daemon });
        for rights in esfs.chunk_by(|first, second| first.id == second.id) {
            self.install(rights.into())?;
        }
        Ok(())
    }

    pub(super) fn install(&mut self, esfs: Vec<Esf>) -> Played {
        self.served().card.control(Control::Place(esfs))?;
        Ok(())
    }

    pub(super) fn give_list(&mut self, crl: &Crl) -> Played {
        let path = self.folder.path().join("ca.crl");
        std::fs::write(&path, crl.to_pem()).map_err(in_file(&path))?;
        self.has_list = true;
        Ok(())
    }

    fn served(&self) -> &Served {
        self.served.as_ref().expect("a script inserts a card first")
    }

    pub(super) fn card(&self) -> &Card {
        &self.served().card
    }

    pub(super) fn tamper(&self) -> &Tamper {
        &self.served().tamper
    }

    /// The other device's link to the card.
    pub(super) fn other(&self) -> Link {
        Link::new(
            InProcess::new(self.card()),
            self.pki.other.clone(),
            self.pki.authority.trust(),
            Clock::fixed(self.now),
        )
    }

    pub(super) fn other_does(&self, change: Change) -> Played<Reply> {
        Ok(self.other().request(&Request::Change(OperationId(Random::system().array()), change))?)
    }

    pub(super) fn entries(&self) -> Played<Vec<Entry>> {
        Ok(self.card().entries_with_keys()?)
    }

    /// Has the rights leave the card, as if with another device, if they are there and free.
    pub(super) fn withdraw(&self, id: &RoId) -> Played {
        if self.entries()?.iter().any(|entry| entry.esf.id == *id && entry.hold == Hold::Free) {
            self.other_does(Change::Remove(id.clone()))?;
        }
        Ok(())
    }

    /// Sets up what is done to the next step.
    pub(super) fn disturb(&mut self, disturbance: Disturbance, fault: WireFault) {
        self.disturbance = disturbance;
        self.tamper().arm(fault);
    }

    pub(super) fn using(&self, content: &str, action: Action, seconds: u32) -> Task {
        Task::Use { content: content.into(), action, seconds, at: self.now }
    }

    pub(super) fn play(&mut self, content: &str, seconds: u32) -> Played {
        self.run(self.using(content, Action::Play, seconds))
    }

    /// Runs the agent once. Faults that were armed on the card are cleared afterwards.
    pub(super) fn run(&mut self, task: Task) -> Played {
        let mut step = Step::new(task);
        step.disturbance = std::mem::replace(&mut self.disturbance, Disturbance::None);
        step.before = Some(self.entries()?);
        let Served { card, tamper, recorder, .. } = self.served();
        if step.disturbance == Disturbance::None {
            card.control(Control::Clear)?;
        }
        if step.task == Task::LateCommand {
            tamper.deliver_held_command();
        } else {
            let limits = Supervision {
                timeout: self.suite.timeout,
                cancelled: &self.suite.cancelled,
                killer: &tamper.killer,
            };
            process::run(self.command(&step.task), &limits, &mut step)?;
        }
        let counts = card.status()?;
        if matches!(step.disturbance, Disturbance::BadAnswers(_)) && !tamper.has_corrupted() {
            step.disturbance = Disturbance::None;
        }
        step.before = tamper.finish_step()?.or(step.before);
        card.control(Control::Clear)?;
        step.records = recorder.take();
        step.after = Some(self.entries()?);
        self.counts.push(counts);
        self.evidence.steps.push(step);
        self.may_go_on()
    }

    fn has_failed(&self) -> bool {
        judge(&self.evidence).iter().any(|finding| !finding.is_advice)
    }

    fn may_go_on(&self) -> Played {
        let Some(step) = self.evidence.steps.last() else { return Ok(()) };
        if step.ending == Some(Ending::Exit(2)) {
            let words = step.task.words();
            let offer = if let [_, _, action, _] = &words[..] { action } else { &words[0] };
            return Err(Stop::Skip(format!("the agent does not offer `{offer}`")));
        }
        let is_sound = matches!(step.ending, None | Some(Ending::Exit(0 | 1 | 3) | Ending::Killed));
        let is_settled =
            step.disturbance == Disturbance::None && !matches!(step.task, Task::Recover | Task::LateCommand);
        if !is_sound || is_settled && self.has_failed() {
            return Err(Stop::Early);
        }
        Ok(())
    }

    /// Runs `recover`, and goes on only if all is well then.
    pub(super) fn recover(&mut self) -> Played {
        self.card().control(Control::Insert)?;
        self.run(Task::Recover)?;
        let is_held = |entry: &Entry| entry.hold != Hold::Free;
        if self.has_failed() || self.entries()?.iter().any(is_held) {
            return Err(Stop::Early);
        }
        Ok(())
    }

    fn command(&self, task: &Task) -> Command {
        let mut command = process::shell(&format!("{} \"$@\"", self.suite.command.trim_end()));
        command.args(task.words());
        command.env("VSRM_HOME", self.folder.path().join("home"));
        command.env("VSRM_SOCKET", self.folder.path().join("vsrm.sock"));
        command.env("VSRM_STATE", self.folder.path().join("state"));
        command.env("VSRM_TIME", self.now.unix().to_string());
        for name in ["VSRM_CARD", "VSRM_KEY", "VSRM_CERT", "VSRM_ANCHOR", "VSRM_CRL"] {
            command.env_remove(name);
        }
        if !self.suite.open {
            for (name, file) in
                [("VSRM_KEY", "device.key"), ("VSRM_CERT", "device.crt"), ("VSRM_ANCHOR", "ca.crt")]
            {
                command.env(name, self.pki.path(file));
            }
        }
        if self.has_list {
            command.env("VSRM_CRL", self.folder.path().join("ca.crl"));
        }
        command
    }
}

/// The handle of the first ESF on a new card.
pub(super) const FIRST: Handle = Handle(1);
