//! `vsrm list`: what rights are where.

use serde_json::json;
use srm_client::{Agent, Holding, Place};
use srm_core::Time;

use crate::context::Context;
use crate::failure::{Failure, Outcome};
use crate::{near_miss, output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only the rights for this content
    #[arg(value_name = "CONTENT-ID")]
    content: Option<String>,
    /// Only the rights in this place; `device` needs no card
    #[arg(long, value_parser = values::place())]
    on: Option<Place>,
}

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    let mut agent = Agent::new(cx.device()?, cx.options())?;
    // The device's rights are still worth showing when the card is out of reach.
    let connected = (args.on != Some(Place::Device) || cx.names_a_target)
        .then(|| Ok::<_, Failure>(agent.connect(cx.transport()?).and_then(|_| agent.card_info())?))
        .transpose();
    let mut holdings = agent.list()?;
    let pending = agent.device().pending()?;
    if let Some(typed) = args.content.as_deref() {
        let known =
            || holdings.iter().flat_map(|holding| &holding.esf.assets).map(|asset| asset.content_id.as_str());
        if let Some(meant) = near_miss::nearest(typed, known()).filter(|_| known().all(|id| id != typed)) {
            warn!("there are no rights for {typed}; did you mean {meant}?");
        }
    }
    holdings.retain(|holding| {
        args.on.is_none_or(|on| on == holding.place)
            && args.content.as_deref().is_none_or(|id| holding.esf.asset(&id.into()).is_some())
    });
    let mut damaged = agent.damaged()?;
    damaged.retain(|(_, place)| args.on.is_none_or(|on| on == *place));
    let show = |holdings: &[Holding], place: Place, now: Time| {
        let mut damaged = damaged.iter().filter(|(_, found_in)| *found_in == place).peekable();
        if damaged.peek().is_none() || holdings.iter().any(|holding| holding.place == place) {
            show(holdings, place, now);
        }
        for (id, _) in damaged {
            say!("  {id} is damaged: restore the store from a copy, or `vsrm remove` it");
        }
    };
    if let (Ok(Some(info)), false) = (&connected, args.on == Some(Place::Device)) {
        let name = if cx.is_elsewhere() { info.profile.id.to_string() } else { cx.card_name().into() };
        say!(
            "Card {name} ({}; {} of {} bytes used)",
            if info.profile.secure { "secure" } else { "open: it takes commands from anyone, in the clear" },
            info.used,
            info.capacity
        );
        show(&holdings, Place::Card, cx.now());
    }
    if args.on != Some(Place::Card) {
        say!("Device {}", cx.device_name());
        show(&holdings, Place::Device, cx.now());
        for step in &pending {
            say!(
                "  unfinished: {} of {}{}",
                step.step,
                step.ro_id,
                step.card.map(|card| format!(", with the card {card}")).unwrap_or_default()
            );
        }
    }
    let card = connected?;
    let damaged: Vec<_> = damaged.iter().map(|(id, place)| json!({ "id": id, "place": place })).collect();
    output::answer(|| json!({ "card": card, "rights": holdings, "pending": pending, "damaged": damaged }));
    Ok(())
}

pub(super) fn show(holdings: &[Holding], place: Place, now: Time) {
    let mut here = holdings.iter().filter(|holding| holding.place == place).peekable();
    if here.peek().is_none() {
        say!("  no rights");
    }
    for holding in here {
        let refresh = holding.refresh.map_or(String::new(), |time| {
            format!("{} {time}", if time <= now { "refresh due since" } else { "refresh due at" })
        });
        let notes = [
            (true, output::trust_word(holding.verified)),
            (holding.locked, "locked"),
            (holding.moving, "disabled while it moves"),
            (holding.inherits, "inherits from a parent"),
            (holding.refresh.is_some(), &refresh),
        ];
        output::esf(
            &holding.esf,
            &notes.iter().filter(|note| note.0).map(|note| note.1).collect::<Vec<_>>(),
            now,
        );
    }
}
