//! Suggests the id that was probably meant.

use srm_client::Agent;
use srm_core::Printable;

use crate::context::Context;
use crate::failure::{Failure, Sought};

/// Longer ids are not typed, and comparing them is quadratic.
const LONGEST: usize = 200;

/// Adds a suggestion to a failure that is about an id which the agent has no rights for.
pub(crate) fn suggest(mut failure: Failure, agent: &mut Agent) -> Failure {
    let Some(sought) = failure.sought.take() else { return failure };
    let holdings = agent.list().unwrap_or_default();
    let esfs = || holdings.iter().map(|holding| &holding.esf);
    let rights = || esfs().map(|esf| esf.id.as_str());
    let contents = || esfs().flat_map(|esf| &esf.assets).map(|asset| asset.content_id.as_str());
    let meant = match &sought {
        Sought::Content(id) => {
            let named = esfs().find(|esf| esf.id.as_str() == id.as_str()).and_then(|esf| esf.assets.first());
            named.map(|asset| asset.content_id.as_str()).or_else(|| nearest(id.as_str(), contents()))
        }
        Sought::Rights(id) => {
            let covering = esfs().find(|esf| esf.asset(&id.as_str().into()).is_some());
            covering.map(|esf| esf.id.as_str()).or_else(|| nearest(id.as_str(), rights()))
        }
        Sought::Named(..) => None,
    };
    if let Some(meant) = meant {
        failure.message += &format!("; did you mean {}?", Printable(meant));
    }
    failure
}

/// Adds a suggestion to a failure that is about a card or a device which the home lacks.
pub(crate) fn suggest_name(mut failure: Failure, cx: &Context) -> Failure {
    let (Some(Sought::Named(kind, typed)), Ok(home)) = (&failure.sought, cx.home()) else { return failure };
    let names = match *kind {
        "card" => [home.card_names(), home.attached_names()].into_iter().flatten().flatten().collect(),
        "device" => home.device_names().unwrap_or_default(),
        _ => Vec::new(),
    };
    if let Some(meant) = nearest(typed, names.iter().map(String::as_str)) {
        failure.message += &format!("; or did you mean {}?", Printable(meant));
    }
    failure
}

/// The known name that differs by a slip or two, or by a part that was left out at either end.
pub(crate) fn nearest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let slips = |name: &str| {
        let [typed, name] = [typed, name].map(|text| text.trim().to_lowercase());
        let is_part = typed.len() >= 3 && name.contains(&typed);
        let distance = strsim::damerau_levenshtein(&typed, &name);
        (is_part || distance <= (typed.len() / 4).clamp(1, 2)).then_some(distance)
    };
    let comparable = known.filter(|name| *name != typed && name.len().max(typed.len()) <= LONGEST);
    comparable.filter_map(|name| Some((slips(name)?, name))).min().map(|(_, name)| name)
}
