//! Suggests the id that was probably meant.

use srm_client::{Agent, Holding};
use srm_core::{Esf, Printable};

use crate::error::{CliError, Sought};

/// Longer ids are not typed, and comparing them is quadratic.
const LONGEST: usize = 200;

/// Adds a suggestion to a failure that is about an id which the agent has no rights for.
pub(crate) fn suggest(mut failure: CliError, agent: &mut Agent) -> CliError {
    let Some(sought) = failure.sought.take() else { return failure };
    if let Some(meant) = meant_id(&sought, agent) {
        failure.message += &format!("; did you mean {}?", Printable(&meant));
    }
    failure
}

/// The id, of all that the agent has, that is nearest to the one that was sought.
pub(crate) fn meant_id(sought: &Sought, agent: &mut Agent) -> Option<String> {
    let mut best = None;
    let keep_best = |holding: Holding| {
        best = best.take().into_iter().chain(guess(sought, &holding.esf)).min();
        None::<()>
    };
    agent.list_as(None, keep_best).ok()?;
    best.map(|(_, id)| id)
}

/// The id of these rights or their content that may be meant, and by how many slips it differs.
fn guess(sought: &Sought, esf: &Esf) -> Option<(usize, String)> {
    let mut contents = esf.assets.iter().map(|asset| asset.content_id.as_str());
    let (slips, meant) = match sought {
        Sought::Content(id) if esf.id.as_str() == id.as_str() => (0, contents.next()?),
        Sought::Content(id) => closest(id.as_str(), contents)?,
        Sought::Rights(id) if contents.any(|content| content == id.as_str()) => (0, esf.id.as_str()),
        Sought::Rights(id) => closest(id.as_str(), [esf.id.as_str()].into_iter())?,
        Sought::Named(..) => return None,
    };
    Some((slips, meant.into()))
}

/// Adds a suggestion to a failure that is about a card or a device which the home lacks.
pub(crate) fn suggest_name(mut failure: CliError, home: Option<&srm_lab::Home>) -> CliError {
    let (Some(Sought::Named(kind, typed)), Some(home)) = (&failure.sought, home) else { return failure };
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
    closest(typed, known).map(|(_, name)| name)
}

fn closest<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<(usize, &'a str)> {
    let slips = |name: &str| {
        let [typed, name] = [typed, name].map(|text| text.trim().to_lowercase());
        let is_part = typed.len() >= 3 && name.contains(&typed);
        let distance = strsim::damerau_levenshtein(&typed, &name);
        (is_part || distance <= (typed.len() / 4).clamp(1, 2)).then_some(distance)
    };
    let comparable = known.filter(|name| *name != typed && name.len().max(typed.len()) <= LONGEST);
    comparable.filter_map(|name| Some((slips(name)?, name))).min()
}
