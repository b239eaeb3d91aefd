//! Rights that the first release knew under a shorter id never refill under today's.

use crate::sandbox::*;

const SPENT_REL: &str = "cid:spent";
const SPENT_BCRO: &str = "bci:010101010101010101010101";

/// Each file grants three plays. "spent" is on the card and "held" on the device, each used once. "removed" was on the
/// card, and "gone" on the device. "free" is on the card, and has no limit.
fn released_home() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("cp -r \"$ROOT\"/tests/stored/v1-derived home; mv home/files/* .");
    sandbox
}

fn ids(sandbox: &Sandbox) -> Vec<String> {
    let listing = sandbox.ok("vsrm list --json").json();
    listing["rights"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rights| rights["esf"]["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn what_the_release_stored_spent_or_removed_is_not_installed_again() {
    let sandbox = released_home();
    let before = sandbox.ok("vsrm list").out;
    for stem in ["spent", "held", "removed", "gone"] {
        for place in ["card", "device"] {
            sandbox.exits(3, &format!("vsrm install {stem}.dr --to {place}"));
            sandbox.passes_over(&format!("vsrm install {stem}.bcro --to {place}"));
        }
    }
    sandbox.ok("vsrm install free.dr free.bcro");
    assert_eq!(sandbox.ok("vsrm list").out, before);
}

#[test]
fn the_card_remembers_them_for_a_device_that_does_not() {
    let sandbox = released_home();
    let before = ids(&sandbox);
    sandbox.ok("vsrm device create new; vsrm bcast register tv --device new");
    for stem in ["spent", "removed"] {
        sandbox.exits(3, &format!("vsrm install {stem}.dr --device new"));
        sandbox.passes_over(&format!("vsrm install {stem}.bcro --device new"));
    }
    assert_eq!(ids(&sandbox), before);
}

#[test]
fn their_ids_still_name_them_and_a_new_child_finds_an_old_parent() {
    let sandbox = released_home();
    for id in ids(&sandbox) {
        sandbox.run(&format!("vsrm move {id} --to device"));
    }
    assert_eq!(sandbox.ok("vsrm list --on card --json").json()["rights"], serde_json::json!([]));
    sandbox.leaves("1", &format!("vsrm use {SPENT_REL}"));
    let child = "bci:0f0f0f0f0f0f0f0f0f0f0f0f";
    sandbox.ok(&format!(
        "vsrm bcast issue tv {child} --kind programme --parent 2 -o - | vsrm install - --to device"
    ));
    sandbox.leaves("1", &format!("vsrm use {child}"));
    sandbox.leaves("1", &format!("vsrm use {SPENT_BCRO}"));
}

#[test]
fn the_id_that_the_release_printed_names_rights_that_are_installed_today() {
    let released = released_home();
    let new = Sandbox::new();
    new.ok("cp -r \"$ROOT\"/tests/stored/v1-derived home; mv home/files/* .; rm -r home/cards home/devices");
    new.ok("vsrm bcast register tv; vsrm install spent.dr spent.bcro held.dr held.bcro free.dr free.bcro");
    for id in ids(&released) {
        assert!(!ids(&new).contains(&id), "{id} has not changed, so this tests nothing");
        new.ok(&format!("vsrm move {id} --to device; vsrm remove {id}"));
    }
    assert_eq!(ids(&new), [""; 0]);
}
