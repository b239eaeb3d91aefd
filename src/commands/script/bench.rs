//! What scripts reach from the command line: a card, credentials, rights files and the lab.

use std::path::{Path, PathBuf};

use clap::Parser;
use srm_client::transport::Transport;
use srm_core::apdu::{Apdu, Command, Response};
use srm_core::pki::{Identity, Role, Trust};
use srm_core::{Printable, Protocol, StatusWord, Time, iso};
use srm_daemon::{Card, CardConfig, Slot};
use srm_formats::{Format, convert};
use srm_lab::script::{Bench, Event, FreshCard, Runner, Who};
use srm_lab::trace::Decoder;
use srm_lab::{Fixture, InProcess, spaced_hex};

use crate::commands::lab::Controls;
use crate::context::Context;
use crate::failure::{InFile, Outcome, usage};
use crate::files;
use crate::sources::KeyFlags;

pub(super) struct Workbench<'a> {
    cx: &'a Context,
    fresh: bool,
    quiet: bool,
    /// Set in the shell, which explains each reply.
    pub decoder: Option<Decoder>,
    fixture: Option<Fixture>,
    /// The card, when it runs in this process.
    card: Option<Slot>,
    pub protocol: Option<Protocol>,
    folder: PathBuf,
}

#[derive(Parser)]
#[command(name = "#!lab", no_binary_name = true)]
struct LabLine {
    #[command(subcommand)]
    control: Controls,
}

impl<'a> Workbench<'a> {
    pub(super) fn new(cx: &'a Context, fresh: bool, quiet: bool) -> Self {
        Self {
            cx,
            fresh,
            quiet,
            decoder: None,
            fixture: None,
            card: None,
            protocol: None,
            folder: PathBuf::new(),
        }
    }

    /// A runner on the card, for a script whose files are in `folder`.
    pub(super) fn runner(&mut self, wanted: FreshCard, folder: &Path) -> Outcome<Runner<Box<dyn Transport>>> {
        let mut runner = Runner::new(self.connect(wanted, folder)?);
        if let Some(protocol) = self.protocol {
            runner.choose_protocol(protocol)?;
        }
        Ok(runner)
    }

    /// A control must not land on another card than the script talks to.
    pub(super) fn check_lab(&self) -> Result<(), String> {
        if self.cx.controls_its_card() {
            return Ok(());
        }
        Err("#!lab reaches a card only by its name in the home, not by --connect or --reader; use --card, after \
             `vsrm card attach` if the card is elsewhere"
            .into())
    }

    fn connect(&mut self, wanted: FreshCard, folder: &Path) -> Outcome<Box<dyn Transport>> {
        self.folder = folder.into();
        self.card = if self.fresh {
            let config = if wanted.secure { self.fixture()?.secure_card() } else { CardConfig::open() };
            Some(
                Card::in_memory(
                    config
                        .profile(wanted.profile)
                        .capacity(wanted.capacity.unwrap_or(CardConfig::DEFAULT_CAPACITY)),
                )?
                .into(),
            )
        } else if self.cx.is_elsewhere() || self.cx.home()?.is_served() {
            None
        } else {
            Some(self.cx.home()?.slot(self.cx.card_name())?)
        };
        self.card
            .as_ref()
            .map_or_else(|| self.cx.transport(), |card| self.cx.traced(InProcess::from(card.session())))
    }

    fn fixture(&mut self) -> Outcome<&Fixture> {
        let fixture = self.fixture.take().map_or_else(Fixture::new, Ok)?;
        Ok(self.fixture.insert(fixture))
    }

    fn identify(&mut self, who: Who) -> Outcome<(Identity, Trust)> {
        let settings = match who {
            Who::Device if self.fresh => self.fixture()?.settings(),
            Who::Device => self.cx.device()?.settings()?,
            Who::Revoked if self.fresh => return Ok(revoked(self.fixture()?)?),
            Who::Revoked => return Err(usage("a revoked device is made only for a --fresh card")),
            _ => Fixture::new()?.settings(),
        };
        Ok((settings.identity, settings.trust))
    }

    fn convert(&self, path: &Path) -> Outcome<Vec<u8>> {
        let bytes = files::read(path)?;
        let keys = KeyFlags::default().keys(Format::recognise(&bytes).in_file(path)?.0, self.cx)?;
        let rights = convert(&bytes, &keys).in_file(path)?;
        Ok(rights
            .iter()
            .flat_map(|rights| rights.esfs())
            .map(|esf| esf.to_bytes())
            .collect::<Result<Vec<_>, _>>()?
            .concat())
    }
}

fn revoked(fixture: &Fixture) -> Result<(Identity, Trust), srm_lab::Error> {
    let (identity, mut trust) = (fixture.identity(Role::Device)?, fixture.trust());
    trust.accept(fixture.authority().revoke(identity.certificate(), None)?, &[])?;
    Ok((identity, trust))
}

impl Bench for Workbench<'_> {
    fn credentials(&mut self, who: Who) -> Result<(Identity, Trust), String> {
        self.identify(who).map_err(|failure| failure.message)
    }

    fn rights(&mut self, file: &str) -> Result<Vec<u8>, String> {
        self.convert(&self.folder.join(file)).map_err(|failure| failure.message)
    }

    fn lab(&mut self, words: &[String]) -> Result<(), String> {
        self.check_lab()?;
        let parsed = LabLine::try_parse_from(words).map_err(|error| {
            Printable(
                error.to_string().split("\n\n").next().unwrap_or_default().trim_start_matches("error: "),
            )
            .to_string()
        })?;
        let (control, _) = parsed.control.into_control();
        match &self.card {
            Some(card) => card.control(control).map(drop).map_err(|error| error.to_string()),
            None => self
                .cx
                .home()
                .and_then(|home| Ok(home.control(self.cx.card_name(), control).map(drop)?))
                .map_err(|failure| failure.message),
        }
    }

    fn now(&self) -> Time {
        self.cx.now()
    }

    fn show(&mut self, event: Event) {
        let (sent, reply, command) = match event {
            _ if self.quiet => return,
            Event::Reset(atr) => {
                return say!(
                    "> RESET\n< {}",
                    atr.map_or_else(|cause| format!("KO: {cause}"), |atr| format!("OK: {}", spaced_hex(atr)))
                );
            }
            Event::Apdu(apdu, reply) => (apdu, reply, Apdu::parse(apdu).map(|apdu| (apdu.header, apdu.data))),
            Event::Message(bytes, reply) => {
                (bytes, reply, bytes.split_first_chunk().map(|(header, data)| (*header, data)))
            }
            _ => return,
        };
        let meaning =
            |bytes: &[u8]| match bytes.last_chunk().map(|status| StatusWord(u16::from_be_bytes(*status))) {
                Some(status) if StatusWord::ALL.contains(&status) => status.meaning(),
                Some(status) => iso::status_meaning(status),
                None => "no status word",
            };
        say!(
            "> {}\n< {}",
            spaced_hex(sent),
            reply.map_or_else(
                |cause| format!("no reply: {cause}"),
                |bytes| format!("{} : {}", spaced_hex(bytes), meaning(bytes))
            )
        );
        if let (Some(decoder), Some((header, data)), Ok(reply)) = (&mut self.decoder, command, reply) {
            let decoded = decoder.message(
                "",
                &Command { header, data: data.into() },
                Response::from_bytes(reply.into()).as_ref(),
            );
            decoded.reply.iter().for_each(|(name, value)| say!("    {name}: {}", Printable(value)));
            decoded.changes.iter().for_each(|change| say!("    => {change}"));
        }
    }
}
