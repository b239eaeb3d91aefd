//! `vsrm list`: what rights are where.

use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use srm_client::{Agent, CardState, Holding, Pending, Place};
use srm_core::reply::Info;
use srm_core::{ContentId, RoId, Time};

use crate::context::Context;
use crate::error::{CliResult, Sought};
use crate::{output, suggestions, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only the rights for this content
    #[arg(value_name = "CONTENT-ID")]
    content: Option<String>,
    /// Only the rights in this place; `device` needs no card
    #[arg(long, value_parser = values::place())]
    on: Option<Place>,
}

/// A holding as it will be printed. That takes a fraction of the memory of the holding itself.
struct Line {
    place: Place,
    text: Box<str>,
}

#[derive(Serialize)]
struct Listing<'a> {
    card: Option<Info>,
    damaged: Vec<Value>,
    pending: Vec<Pending>,
    rights: Vec<&'a RawValue>,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let mut agent = Agent::new(cx.device()?, cx.options())?;
    // The device's rights are still worth showing when the card is out of reach.
    let mut card = Ok(None);
    if args.on != Some(Place::Device) || cx.names_a_target {
        card = connect(&mut agent, cx).map(Some);
    }
    let lines = args.lines(&mut agent, cx)?;
    let pending = agent.device().pending()?;
    let mut damaged = agent.damaged()?;
    damaged.retain(|(_, place)| args.shows(*place));
    if let CardState::Absent(error) = agent.card_state() {
        card = Err(error.into());
    }

    if let (Ok(Some(info)), true) = (&card, args.shows(Place::Card)) {
        let name = if cx.is_elsewhere() { info.profile.id.to_string() } else { cx.card_name().into() };
        let kind =
            if info.profile.secure { "secure" } else { "open: it takes commands from anyone, in the clear" };
        say!("Card {name} ({kind}; {} of {} bytes used)", info.used, info.capacity);
        print(&lines, &damaged, Place::Card);
    }
    if args.shows(Place::Device) {
        say!("Device {}", cx.device_name());
        print(&lines, &damaged, Place::Device);
        for step in &pending {
            let card = step.card.map(|card| format!(", with the card {card}")).unwrap_or_default();
            say!("  unfinished: {} of {}{card}", step.step, step.ro_id);
        }
    }
    let card = card?;
    output::answer(|| Listing {
        card,
        damaged: damaged.iter().map(|(id, place)| json!({ "id": id, "place": place })).collect(),
        pending,
        rights: lines.iter().filter_map(|line| serde_json::from_str(&line.text).ok()).collect(),
    });
    Ok(())
}

fn connect(agent: &mut Agent, cx: &Context) -> CliResult<Info> {
    let info = agent.connect(cx.transport()?).and_then(|_| agent.card_info());
    Ok(info.inspect_err(|_| agent.disconnect())?)
}

impl Args {
    fn shows(&self, place: Place) -> bool {
        self.on.is_none_or(|on| on == place)
    }

    fn lines(&self, agent: &mut Agent, cx: &Context) -> CliResult<Vec<Line>> {
        let now = cx.now();
        let line = |holding: Holding| {
            let text = if cx.json { json!(holding).to_string() } else { describe(&holding, now) };
            Some(Line { place: holding.place, text: text.as_str().into() })
        };
        let content = self.content.as_deref().map(ContentId::from);
        let mut lines = agent.list_as(content.as_ref(), line)?;
        if let (Some(content), true) = (content, lines.is_empty())
            && let Some(meant) = suggestions::meant_id(&Sought::Content(content.clone()), agent)
        {
            warn!("there are no rights for {content}; did you mean {meant}?");
        }
        lines.retain(|line| self.shows(line.place));
        Ok(lines)
    }
}

fn print(lines: &[Line], damaged: &[(RoId, Place)], place: Place) {
    let lines = lines.iter().filter(|line| line.place == place);
    let damaged = damaged.iter().filter(|(_, found_in)| *found_in == place);
    if lines.clone().count() + damaged.clone().count() == 0 {
        say!("  no rights");
    }
    for line in lines {
        say!("{}", line.text);
    }
    for (id, _) in damaged {
        say!("  {id} is damaged: restore the store from a copy, or `vsrm remove` it");
    }
}

/// Prints the holdings of one place.
pub(super) fn show(holdings: &[Holding], place: Place, now: Time) {
    let line = |holding: &Holding| Line { place: holding.place, text: describe(holding, now).into() };
    print(&holdings.iter().map(line).collect::<Vec<_>>(), &[], place);
}

fn describe(holding: &Holding, now: Time) -> String {
    let refresh = holding
        .refresh
        .map(|time| format!("refresh due {} {time}", if time <= now { "since" } else { "at" }));
    let notes = [
        Some(output::trust_word(holding.verified)),
        holding.locked.then_some("locked"),
        holding.moving.then_some("disabled while it moves"),
        holding.inherits.then_some("inherits from a parent"),
        refresh.as_deref(),
    ];
    output::esf_text(&holding.esf, &notes.into_iter().flatten().collect::<Vec<_>>(), now)
}
