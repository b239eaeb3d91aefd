//! `vsrm agent`: our own agent behind the contract of `vsrm check agent`.

mod convert;
mod device;
mod session;

use std::path::{Path, PathBuf};
use std::time::Duration;

use device::{Pem, Pems, Store};
use serde_json::json;
use srm_client::transport::Socket;
use srm_client::{Address, Agent, Clock, Error, Place};
use srm_core::{Action, ContentId, ContentKey, Time};

use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, usage};
use crate::{files, output};

#[derive(clap::Args)]
#[command(after_help = "It needs no home. Exit codes: 0 done; 1 failed; 2 not offered; 3 denied.")]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// Meter each use as a player does, by LOCK and UPDATE where time is charged
    #[arg(long)]
    metered: bool,
    /// The APDU socket: a path or HOST:PORT. It is needed unless --reader or a session's requests name the card
    #[arg(long, env = "VSRM_SOCKET", value_name = "ADDR")]
    socket: Option<PathBuf>,
    /// The folder for the device's store. A session without one keeps its rights in memory
    #[arg(long, env = "VSRM_STATE", value_name = "DIR")]
    state: Option<PathBuf>,
    /// DRM time in seconds since 1970, unless --at is given
    #[arg(long, env = "VSRM_TIME", value_name = "SECONDS", value_parser = unix_time)]
    time: Option<Time>,
    /// The device's key; without it, only an open card can be used
    #[arg(long, env = "VSRM_KEY", value_name = "FILE", requires_all = ["cert", "anchor"])]
    key: Option<PathBuf>,
    /// The device's certificate
    #[arg(long, env = "VSRM_CERT", value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The authority that the card must lead to
    #[arg(long, env = "VSRM_ANCHOR", value_name = "FILE", requires = "key")]
    anchor: Option<PathBuf>,
    /// A revocation list
    #[arg(long, env = "VSRM_CRL", value_name = "FILE", requires = "key")]
    crl: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Verb {
    #[command(flatten)]
    Step(StepVerb),
    /// Convert REL to ESF, and print the ESFs in hex
    Convert(convert::Args),
    /// Do a step for each line of JSON on standard input, and answer each with one
    Session,
}

#[derive(clap::Subcommand)]
enum StepVerb {
    /// Charge for up to SECONDS of playback without waiting, and print the key and the seconds charged
    Use {
        /// The content id, such as cid:song
        content: String,
        /// The action, such as play
        action: Action,
        /// The most seconds to charge for
        seconds: u32,
    },
    /// Finish or undo the uses and moves that were interrupted
    Recover,
    /// Move rights from the card to the device
    Take {
        /// The id of the rights
        id: String,
    },
    /// Move rights from the device to the card
    Give {
        /// The id of the rights
        id: String,
    },
}

fn unix_time(text: &str) -> Result<Time, &'static str> {
    text.parse().ok().and_then(Time::from_unix).ok_or("it is not a number of seconds since 1970")
}

/// What a use came to.
struct Rendering {
    /// In hex.
    key: Option<String>,
    seconds: u64,
}

impl Rendering {
    fn line(&self) -> String {
        format!("{} {}", self.key.as_deref().unwrap_or("-"), self.seconds)
    }
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let verb = match &args.verb {
        Verb::Step(verb) => verb,
        Verb::Convert(conversion) => {
            let document = files::read_unmarked(&conversion.file).map_err(by_contract)?;
            let line = conversion.convert(&document, cx.now())?;
            say!("{line}");
            output::answer(|| json!({ "hex": line }));
            return Ok(());
        }
        Verb::Session => return session::run(&args, cx),
    };
    if args.state.is_none() {
        return Err(usage("name a folder with --state or VSRM_STATE"));
    }
    let mut store = Store::new(args.state.clone());
    let socket = args.socket.as_deref().map(socket_address);
    match args.step(verb, &mut store, &args.pems().map_err(by_contract)?, args.time, socket, cx)? {
        Some(rendering) => {
            say!("{}", rendering.line());
            output::answer(|| json!({ "key": rendering.key, "rendered": rendering.seconds }));
        }
        None => output::answer(|| json!({ "done": true })),
    }
    Ok(())
}

/// The contract knows only these two ways to fail.
fn by_contract(failure: CliError) -> CliError {
    match failure.exit {
        Exit::Denied => failure,
        Exit::Failed | Exit::Usage | Exit::BadInput => CliError { exit: Exit::Failed, ..failure },
    }
}

/// Anything but HOST:PORT is a path.
fn socket_address(socket: &Path) -> Address {
    let parsed = socket
        .to_str()
        .filter(|text| text.contains(':') && !socket.exists())
        .and_then(|text| text.parse().ok());
    parsed.unwrap_or_else(|| Address::Unix(socket.into()))
}

impl Args {
    fn pems(&self) -> CliResult<Pems> {
        let read = |path: &Option<PathBuf>| {
            path.as_ref()
                .map(|path| Ok::<_, CliError>(Pem { name: path.clone(), bytes: files::read_unmarked(path)? }))
                .transpose()
        };
        Ok(Pems {
            key: read(&self.key)?,
            cert: read(&self.cert)?,
            anchor: read(&self.anchor)?,
            crl: read(&self.crl)?,
        })
    }

    fn step(
        &self,
        verb: &StepVerb,
        store: &mut Store,
        pems: &Pems,
        time: Option<Time>,
        socket: Option<Address>,
        cx: &Context,
    ) -> CliResult<Option<Rendering>> {
        if socket.is_none() && cx.reader.is_none() {
            return Err(usage("name the card with --socket, VSRM_SOCKET or --reader"));
        }
        let act = || -> CliResult<_> {
            let clock = Clock::fixed(cx.at.or(time).unwrap_or_else(|| cx.now()));
            let mut options = cx.options();
            options.clock = clock.clone();
            options.require_secure |= pems.key.is_some();
            if cx.wait.is_none() {
                options.lock_wait = Duration::ZERO;
            }
            let mut agent = Agent::new(store.device(pems, time.unwrap_or(Time::FIRST))?, options)?;
            let transport = match socket {
                Some(socket) if cx.reader.is_none() => cx.adapted(Socket::new(socket, None))?,
                _ => cx.transport()?,
            };
            let connected = agent.connect(transport).map(drop);
            Ok(self.act(verb, &mut agent, &clock, connected)?)
        };
        act().map_err(by_contract)
    }

    fn act(
        &self,
        verb: &StepVerb,
        agent: &mut Agent,
        clock: &Clock,
        connected: Result<(), Error>,
    ) -> Result<Option<Rendering>, Error> {
        let (id, place) = match verb {
            StepVerb::Use { content, action, seconds } => {
                let content = ContentId::from(content.as_str());
                let used = match self.metered {
                    true => meter(agent, clock, &content, *action, *seconds),
                    false => agent
                        .consume(&content, *action, *seconds)
                        .map(|(key, receipt)| (key, receipt.rendered)),
                };
                let (key, seconds) = used?;
                return Ok(Some(Rendering { key: key.map(|key| hex::encode(key.as_bytes())), seconds }));
            }
            StepVerb::Recover => return connected.and_then(|()| agent.recover()).map(|()| None),
            StepVerb::Take { id } => (id, Place::Device),
            StepVerb::Give { id } => (id, Place::Card),
        };
        connected?;
        agent.move_rights(&id.as_str().into(), place)?;
        Ok(None)
    }
}

fn meter(
    agent: &mut Agent,
    clock: &Clock,
    content: &ContentId,
    action: Action,
    seconds: u32,
) -> Result<(Option<ContentKey>, u64), Error> {
    let using = agent.begin(content, action)?;
    let key = using.key().cloned();
    let asked = Duration::from_secs(seconds.into());
    clock.advance(using.remaining().map_or(asked, |left| left.min(asked)));
    Ok((key, using.finish()?.rendered))
}
