//! `vsrm reader doctor`: follows the way from a PC/SC program to the daemon, and reports each break in it.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;
use srm_client::transport::{Socket, Watch};
use srm_core::Printable;
use srm_daemon::Address;
use srm_io::access::{READ, WRITE};
use srm_lab::Home;

use super::config::{Config, ConfigFault, Entry};
use super::pcscd::{self, AccessProblem, Process};
#[cfg(feature = "pcsc")]
use super::program::{self, Setback};
use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, shown};
use crate::output;

const RESTART: &str = "sudo systemctl restart pcscd";
const INSTALL_DRIVER: &str = "sudo install -D -m 644 libsrm_ifd.so /usr/local/lib/vsrm/libsrm_ifd.so, and name that with `vsrm reader conf --library`";
const OWN_SOCKET: &str = "sudo install -d -o $USER /var/lib/vsrm-reader; run `vsrm serve --pcscd-socket /var/lib/vsrm-reader/pcscd.sock`, and name that with `vsrm reader conf --connect`";

#[derive(clap::Args)]
pub(super) struct Args {
    /// pcscd's configuration [default: the one that it runs with, else /etc/reader.conf.d]
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
}

#[derive(Serialize)]
struct Problem {
    /// A stable name.
    problem: &'static str,
    message: String,
    remedy: String,
}

struct Doctor {
    home: Home,
    pcscd: Option<Process>,
    problems: Vec<Problem>,
}

pub(super) fn run(args: &Args, cx: &Context) -> CliResult {
    let mut doctor = Doctor { home: cx.home()?, pcscd: None, problems: Vec::new() };
    doctor.find_pcscd();
    let running_with = doctor.pcscd.as_ref().and_then(|process| process.config.clone());
    let path = args.config.clone().or(running_with).unwrap_or(pcscd::CONFIG.into());
    let config = Config::read(&path);
    let is_ours = |entry: &&Entry| ["unix:", "tcp:"].iter().any(|kind| entry.device.starts_with(kind));
    let ours: Vec<_> = config.entries.iter().filter(is_ours).collect();
    doctor.check_files(&config, &ours);
    for entry in &ours {
        doctor.check_driver(entry);
        doctor.check_daemon(entry);
        doctor.check_reader(entry);
    }
    if ours.is_empty() && config.unread.is_empty() {
        doctor.check_vpcd(&config.entries, &path);
    }
    let Doctor { problems, .. } = doctor;
    output::answer(|| json!({ "problems": problems }));
    if problems.is_empty() {
        say!("Nothing is wrong that can be seen from here");
        return Ok(());
    }
    Err(CliError::new(Exit::Failed, ""))
}

impl Doctor {
    fn report(&mut self, problem: &'static str, message: String, remedy: impl Into<String>) {
        let remedy = remedy.into();
        say!("problem: {message}\n remedy: {remedy}");
        self.problems.push(Problem { problem, message, remedy });
    }

    fn find_pcscd(&mut self) {
        let socket = pcscd::socket();
        let listener = match pcscd::listener(&socket) {
            Ok(listener) => listener,
            Err(error) => {
                let message = format!("pcscd is not running: {}: {error}", shown(&socket));
                return self.report(
                    "no-pcscd",
                    message,
                    "sudo apt install pcscd; sudo systemctl start pcscd.socket",
                );
            }
        };
        #[cfg(feature = "pcsc")]
        let reached = program::reach_pcscd();
        self.pcscd = Process::behind(listener);
        say!(
            "ok: pcscd runs{}",
            self.pcscd.as_ref().map(|process| format!(" as user {}", process.user)).unwrap_or_default()
        );
        #[cfg(feature = "pcsc")]
        if let Err(setback) = reached {
            self.report_setback(setback, "pcscd", "access_pcsc");
        }
    }

    /// `action` is the one that polkit is asked for at that step.
    #[cfg(feature = "pcsc")]
    fn report_setback(&mut self, setback: Setback, goal: &str, action: &str) {
        let (problem, cause, remedy) = match setback {
            Setback::TurnedAway | Setback::Other(_)
                if self.pcscd.as_ref().is_some_and(|pcscd| pcscd.is_full) =>
            {
                (
                    "pcscd-full",
                    "it serves as many programs as it can".into(),
                    "end the program that holds many contexts, or raise pcscd's --max-thread",
                )
            }
            Setback::TurnedAway => (
                "polkit",
                format!(
                    "polkit denies this user org.debian.pcsc-lite.{action}; it admits only local, active sessions"
                ),
                "add a rule under /etc/polkit-1/rules.d that gives this user org.debian.pcsc-lite.access_pcsc and \
                 org.debian.pcsc-lite.access_card, or start pcscd with --disable-polkit",
            ),
            Setback::OtherVersion => (
                "other-version",
                "pcscd and this program's libpcsclite are of versions that do not speak with each other"
                    .into(),
                "use the libpcsclite of pcscd's own version; in a container, run a pcscd inside it",
            ),
            Setback::Busy => {
                ("busy", "another program keeps it to itself".into(), "end that program, or wait for it")
            }
            Setback::NoCard => {
                ("restart", "it shows none, and pcscd reads its entries only when it starts".into(), RESTART)
            }
            Setback::Other(error) => {
                ("pcsc-error", error.to_string(), "read pcscd's log: journalctl -u pcscd")
            }
        };
        self.report(problem, format!("a PC/SC program cannot reach {goal}: {cause}"), remedy);
    }

    /// All of them, as a fault in another driver's entry keeps pcscd from starting too.
    fn check_files(&mut self, config: &Config, ours: &[&Entry]) {
        for file in &config.files {
            let is_unread = config.unread.contains(file);
            let is_closed_to_pcscd =
                self.pcscd.as_ref().map_or(is_unread, |pcscd| pcscd.obstacle(file, READ).is_some());
            if is_closed_to_pcscd {
                let mode = file.metadata().map_or(0, |metadata| metadata.permissions().mode() & 0o777);
                let message = format!(
                    "{} has the mode {mode:o}; a pcscd that cannot read it passes over it",
                    shown(file)
                );
                self.report(
                    "unreadable-entry",
                    message,
                    format!("sudo chmod a+rX {}; {RESTART}", shown(file)),
                );
            } else if is_unread {
                say!("not checked: {}, which this user cannot read", shown(file));
            }
        }
        for ConfigFault { file, line, cause, missing_library } in &config.faults {
            // Our own driver gets a remedy of its own.
            if !ours
                .iter()
                .any(|entry| entry.file == *file && Some(&entry.library) == missing_library.as_ref())
            {
                let message = format!("{}:{line}: {cause}, so pcscd exits when it starts", shown(file));
                self.report("bad-entry", message, format!("correct or remove {}; {RESTART}", shown(file)));
            }
        }
    }

    fn check_driver(&mut self, entry: &Entry) {
        let library = shown(&entry.library);
        if !entry.library.is_file() {
            let message = format!(
                "the driver {library}, which {} names, is not there, so pcscd exits",
                shown(&entry.file)
            );
            return self.report("no-driver", message, INSTALL_DRIVER);
        }
        let message = match (&self.pcscd, pcscd::hidden_folder_of(&entry.library)) {
            (Some(process), _) => {
                process.obstacle(&entry.library, READ).map(|obstacle| explain(&obstacle, process))
            }
            (None, Some(folder)) => {
                Some(format!("since 2.3.2 its unit hides {folder}, and it exits for want of a driver"))
            }
            (None, None) => None,
        };
        match message {
            Some(cause) => {
                self.report("hidden-driver", format!("pcscd cannot load {library}: {cause}"), INSTALL_DRIVER)
            }
            None => say!("ok: {} names the driver {library}", shown(&entry.file)),
        }
    }

    fn check_daemon(&mut self, entry: &Entry) {
        let parts: Vec<_> = entry.device.split(':').filter(|part| !part.contains('=')).collect();
        let Ok(address) = parts.join(":").parse::<Address>() else {
            return self.report(
                "bad-entry",
                format!("{}: DEVICENAME is no address", shown(&entry.file)),
                "write it anew with `vsrm reader conf`",
            );
        };
        if let Address::Unix(path) = &address {
            if !self.check_home(path) {
                return;
            }
            self.check_access(path);
        }
        match Socket::new(address.clone(), None).token(None) {
            Ok(0) => self.report(
                "no-card",
                format!("the first slot of {address} is empty"),
                "vsrm lab insert --slot 0",
            ),
            Ok(_) => say!("ok: a card is served at {address}"),
            Err(error) => self.report(
                "no-daemon",
                error.to_string(),
                "start `vsrm serve` or `vsrm bridge` there, or the ssh forward",
            ),
        }
    }

    /// Says whether this user can go on to talk to the socket.
    fn check_home(&mut self, socket: &Path) -> bool {
        let own_daemon = pcscd::listener(&self.home.socket()).ok();
        let remedy =
            "give --home for that home, or point the entry at this home's daemon with `vsrm reader conf`";
        let other_home = format!(
            "the entry names {}, which is not a socket of this home ({})",
            shown(socket),
            shown(self.home.root())
        );
        let listener = pcscd::listener(socket);
        match &listener {
            Ok(daemon) if own_daemon.is_none_or(|own| own == *daemon) => {}
            Ok(daemon) if is_bridge(*daemon) => {}
            Ok(_) => self.report("other-home", other_home, remedy),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.report(
                    "other-home",
                    format!("{other_home}, and is another user's"),
                    format!("run the doctor as that user; or {remedy}"),
                );
            }
            Err(_) if own_daemon.is_some() => {
                self.report(
                    "other-home",
                    format!("{other_home}, and nothing listens there"),
                    format!("add --pcscd-socket {} to `vsrm serve`; or {remedy}", shown(socket)),
                );
            }
            Err(error) => {
                let flag = if socket == self.home.socket() {
                    String::new()
                } else {
                    format!(" --pcscd-socket {}", shown(socket))
                };
                self.report(
                    "no-daemon",
                    format!("no daemon listens at {}: {error}", shown(socket)),
                    format!("vsrm serve{flag}"),
                );
            }
        }
        listener.is_ok()
    }

    fn check_access(&mut self, socket: &Path) {
        let Some(process) = &self.pcscd else { return };
        let Some(obstacle) = process.obstacle(socket, WRITE) else { return };
        let message = format!("pcscd cannot open {}: {}", shown(socket), explain(&obstacle, process));
        let remedy = match process.user {
            0 => OWN_SOCKET.into(),
            user => format!("{OWN_SOCKET}; give `serve` --pcscd-user {user} too"),
        };
        self.report("permissions", message, remedy);
    }

    /// Whatever else is right, pcscd may have started before the entry was written, or keep this user from the card.
    fn check_reader(&mut self, entry: &Entry) {
        if !self.problems.is_empty() {
            return;
        }
        #[cfg(feature = "pcsc")]
        self.report_card(entry, program::reach_card(&entry.name));
        #[cfg(not(feature = "pcsc"))]
        say!(
            "not checked: whether PC/SC programs reach {}, as this vsrm was built without PC/SC",
            card_in(entry)
        );
    }

    #[cfg(feature = "pcsc")]
    fn report_card(&mut self, entry: &Entry, reached: Result<(), Setback>) {
        match reached {
            Ok(()) => say!("ok: PC/SC programs reach {}", card_in(entry)),
            Err(setback) => self.report_setback(setback, &card_in(entry), "access_card"),
        }
    }

    fn check_vpcd(&mut self, entries: &[Entry], config: &Path) {
        let vpcd = entries.iter().find(|entry| entry.library.to_string_lossy().contains("vpcd"));
        #[cfg(feature = "pcsc")]
        if let Some(entry) = vpcd {
            match program::reach_card(&entry.name) {
                Err(Setback::NoCard) => {}
                // As in `check_reader`, an earlier problem explains a failure here.
                _ if !self.problems.is_empty() => return,
                reached => return self.report_card(entry, reached),
            }
        }
        let mut remedy = format!("vsrm reader conf … | sudo tee {}/vsrm; {RESTART}", pcscd::CONFIG);
        if vpcd.is_some() {
            remedy =
                format!("for vpcd's reader, which is there, run `vsrm serve --vpcd`; for vsrm's, {remedy}");
        }
        self.report(
            "no-entry",
            format!("{} has no entry for vsrm's driver (links and hidden files do not count)", shown(config)),
            remedy,
        );
    }
}

fn explain(obstacle: &AccessProblem, pcscd: &Process) -> String {
    match obstacle {
        AccessProblem::Hidden => "its unit hides that folder".into(),
        AccessProblem::Forbidden(part) => {
            format!("as user {} with no capabilities, it lacks permission on {}", pcscd.user, shown(part))
        }
    }
}

fn is_bridge(process: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{process}/cmdline"))
        .is_ok_and(|line| line.split('\0').any(|word| word == "bridge"))
}

fn card_in(entry: &Entry) -> String {
    format!("a card in the reader \"{}\"", Printable(&entry.name))
}
