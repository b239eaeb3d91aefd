use std::collections::HashMap;

use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use srm_daemon::{Address, Card, CardConfig, Control, DaemonConfig, Vpcd};

use crate::context::Context;
use crate::failure::{Outcome, usage};
use crate::output;
use crate::targets::Takes;

const VPCD: &str = "127.0.0.1:35963";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Also listen on this socket path, HOST:PORT, or PORT on loopback (repeatable)
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,
    /// Put the cards into vsmartcard's reader, by dialling it
    #[arg(long, value_name = "HOST:PORT", num_args = 0..=1, default_missing_value = VPCD)]
    vpcd: Option<Address>,
    /// The same, for a vpcd that is set to dial the card
    #[arg(
        long,
        value_name = "HOST:PORT",
        num_args = 0..=1,
        default_missing_value = VPCD,
        conflicts_with = "vpcd"
    )]
    vpcd_listen: Option<Address>,
    /// The cards in the reader slots, from slot 0 (repeatable, up to 16) [default: --card]
    #[arg(long, value_name = "CARD", value_delimiter = ',')]
    slot: Vec<String>,
    /// Serve new, empty cards that live in memory, in place of the home's
    #[arg(long)]
    memory: bool,
    /// Make those cards open
    #[arg(long, requires = "memory")]
    open: bool,
}

impl Args {
    pub(crate) fn takes(&self, cx: &Context) -> Takes {
        let card = self.slot.is_empty() || self.slot.iter().any(|name| name == cx.card_name());
        Takes { card, ..Takes::TRACE }
    }
}

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    let (home, mut stop, mut config) = (cx.home()?, stop_signals()?, DaemonConfig::default());
    let slots = if args.slot.is_empty() { vec![cx.card_name().to_owned()] } else { args.slot };
    if let Some(twice) = (0..slots.len()).find(|index| slots[..*index].contains(&slots[*index])) {
        return Err(usage(format_args!("the card {} cannot be in two slots", slots[twice])));
    }
    config.vpcd = match (args.vpcd, args.vpcd_listen) {
        (Some(Address::Tcp(address)), _) => Some(Vpcd::Dial(address)),
        (_, Some(Address::Tcp(address))) => Some(Vpcd::Listen(address)),
        (None, None) => None,
        _ => return Err(usage("vpcd is reached at HOST:PORT")),
    };
    (config.listen, config.slots, config.recorder) = (args.listen, slots.clone(), cx.recorder()?);
    let daemon = if args.memory {
        let make = |name: &String| {
            Ok((
                name.clone(),
                Card::in_memory(if args.open { CardConfig::open() } else { home.secure_card(name)? })?,
            ))
        };
        let cards = slots.iter().map(make).collect::<Outcome<HashMap<_, _>>>()?;
        home.serve_with(config, move |name| {
            cards
                .get(name)
                .cloned()
                .ok_or_else(|| "this daemon serves only the cards in its slots, from memory".into())
        })
    } else {
        home.serve(config)
    }?;
    for (slot, name) in slots.iter().enumerate() {
        let is_secure = super::lab::status(daemon.control(name, Control::Status)?)?.info.profile.secure;
        let vpcd = daemon
            .vpcd_addresses()
            .get(slot)
            .map(|address| format!(", vpcd at {address}"))
            .unwrap_or_default();
        say!(
            "slot {slot}: card {name} ({}){vpcd}",
            if is_secure { "secure" } else { "open: it takes commands from anyone, in the clear" }
        );
    }
    announce(daemon.addresses());
    stop.forever().next();
    Ok(())
}

/// Taken before anything listens, so that no signal finds the process unprepared.
pub(super) fn stop_signals() -> Outcome<Signals> {
    Ok(Signals::new([SIGINT, SIGTERM, SIGHUP])?)
}

pub(super) fn announce(addresses: &[Address]) {
    let addresses: Vec<_> = addresses.iter().map(Address::to_string).collect();
    say!("ready on {}", addresses.join(" and "));
    output::answer(|| json!({ "ready": true, "addresses": addresses }));
}
