//! `vsrm agent`: our own agent behind the contract of `vsrm check agent`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;
use srm_client::transport::Socket;
use srm_client::{Address, Agent, Clock, Device, Error, Place, Settings};
use srm_core::pki::{Identity, PrivateKey};
use srm_core::{Action, ContentId, ContentKey, Time};

use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, InFile};
use crate::{credentials, files, output};

#[derive(clap::Args)]
#[command(after_help = "It needs no home. Exit codes: 0 done; 1 failed; 2 not offered; 3 denied.")]
pub(crate) struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// Meter each use as a player does, by LOCK and UPDATE where time is charged
    #[arg(long)]
    metered: bool,
    /// The APDU socket
    #[arg(long, env = "VSRM_SOCKET", value_name = "PATH")]
    socket: PathBuf,
    /// The folder for the device's store
    #[arg(long, env = "VSRM_STATE", value_name = "DIR")]
    state: PathBuf,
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
    /// Render for up to so many seconds, and print the key and the seconds rendered
    Use { content: String, action: Action, seconds: u32 },
    /// Settle what was left open
    Recover,
    /// Move rights from the card to the device
    Take { id: String },
    /// Move rights from the device to the card
    Give { id: String },
}

fn unix_time(text: &str) -> Result<Time, &'static str> {
    text.parse().ok().and_then(Time::from_unix).ok_or("it is not a number of seconds since 1970")
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    // The contract knows only these two ways to fail.
    act(&args, cx).map_err(|failure| match failure.exit {
        Exit::Denied => failure,
        _ => CliError::new(Exit::Failed, failure.message),
    })
}

fn act(args: &Args, cx: &Context) -> CliResult {
    let clock = Clock::fixed(cx.at.or(args.time).unwrap_or_else(|| cx.now()));
    let mut options = cx.options();
    options.clock = clock.clone();
    options.require_secure |= args.key.is_some();
    if cx.wait.is_none() {
        options.lock_wait = Duration::ZERO;
    }
    let mut agent = Agent::new(args.device()?, options)?;
    let connected = agent.connect(cx.traced(Socket::new(Address::Unix(args.socket.clone()), None))?);

    let (id, place) = match &args.verb {
        Verb::Use { content, action, seconds } => {
            let content = ContentId::from(content.as_str());
            let used = match args.metered {
                true => meter(&mut agent, &clock, &content, *action, *seconds),
                false => {
                    agent.consume(&content, *action, *seconds).map(|(key, receipt)| (key, receipt.rendered))
                }
            };
            // With no card, only the device's rights were tried. That they deny it proves nothing.
            let (key, rendered) = used.map_err(|error| match connected {
                Err(no_card) if error.is_refusal() => no_card,
                _ => error,
            })?;
            let key = key.map(|key| hex::encode(key.as_bytes()));
            say!("{} {rendered}", key.as_deref().unwrap_or("-"));
            output::answer(|| json!({ "key": key, "rendered": rendered }));
            return Ok(());
        }
        Verb::Recover => (None, Place::Device),
        Verb::Take { id } => (Some(id), Place::Device),
        Verb::Give { id } => (Some(id), Place::Card),
    };
    connected?;
    if let Some(id) = id {
        agent.move_rights(&id.as_str().into(), place)?;
    }
    output::answer(|| json!({ "done": true }));
    Ok(())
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

impl Args {
    fn device(&self) -> CliResult<Device> {
        let path = self.state.join("device.db");
        let given = self.credentials()?;
        if !path.exists() {
            srm_io::file::create_private_dir(&self.state).in_file(&self.state)?;
            return Ok(Device::create(&path, &given.map_or_else(Settings::uncertified, Ok)?)?);
        }
        let device = Device::open(&path)?;
        if let Some(given) = given {
            let held = device.settings()?;
            if held.identity.id() != given.identity.id() {
                return Err(CliError::new(Exit::Failed, "it is the store of a device with another key")
                    .in_file(&path));
            }
            let mut trust = given.trust;
            trust.merge(&held.trust);
            if trust != held.trust || held.identity.chain() != given.identity.chain() {
                device.configure(|settings| {
                    settings.trust = trust;
                    settings.identity = given.identity;
                })?;
            }
        }
        Ok(device)
    }

    fn credentials(&self) -> CliResult<Option<Settings>> {
        let (Some(key), Some(cert), Some(anchor)) = (&self.key, &self.cert, &self.anchor) else {
            return Ok(None);
        };
        let private = PrivateKey::load(&files::read_unmarked(key)?).in_file(key)?;
        let identity = Identity::from_bundle(private, credentials::certificates(&[cert])?).in_file(cert)?;
        let mut trust = credentials::anchor(anchor)?;
        if let Some(path) = &self.crl {
            for crl in credentials::crls(path, self.time.unwrap_or(Time::FIRST))? {
                trust.accept(crl, identity.chain()).in_file(path)?;
            }
        }
        Ok(Some(Settings::new(identity, trust)))
    }
}
