//! A card or a device in a chosen state, in one step.

use crate::sandbox::*;

#[test]
fn rights_are_placed_in_any_state_and_no_apdu_can_do_that() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm issue cid:a --id r --play --count 100 --accumulated 1h --interval 1d -o r.xml");
    let place = "vsrm lab place r.xml --uses-left 1 --time-left 30s --started 2030-01-01";
    let play = "vsrm use cid:a --at 2030-01-01T12:00:00Z --for 10s";
    for to in ["card", "card", "device"] {
        sandbox
            .leaves("0 20s", &format!("{place} --to {to}; {play}"))
            .shows("\"started\":\"2030-01-01T00:00:00Z\"");
        sandbox.fails(3, "used-up", play);
    }
    sandbox.exits(3, "vsrm install r.xml");
    sandbox.refuses("vsrm lab place r.xml --uses-left 101").says("never had that much");
    sandbox.refuses("vsrm issue cid:a --play | vsrm lab place - --uses-left 1").says("has no count");
}

#[test]
fn a_card_can_be_nearly_full_and_its_rights_locked_by_another_device() {
    let sandbox = Sandbox::new();
    sandbox.install_count(5, "");
    sandbox.fails(1, "locked", &format!("vsrm lab lock counted; vsrm use {SONG} --wait 0"));
    sandbox.ok(&format!("vsrm card unlock; vsrm use {SONG}"));
    let size =
        sandbox.ok("vsrm issue cid:b --play -o b.xml >&2; vsrm convert b.xml --hex").out.trim().len() / 2;
    sandbox.fails(1, "card-full", &format!("vsrm lab fill --free {}; vsrm install b.xml", size - 1));
    sandbox.ok(&format!("vsrm lab fill --free {size}; vsrm install b.xml"));
    assert_eq!(sandbox.ok("vsrm card info --json").json()["info"]["used"], 64 << 20);
    sandbox.exits(1, "vsrm lab fill --free 1G").says("that many bytes");
}

#[test]
fn each_flaw_is_refused_on_a_card_and_on_a_device() {
    let sandbox = Sandbox::new();
    for (flaw, cause) in [
        ("expired", "1971"),
        ("not-yet-valid", "9000"),
        ("other-authority", "not trusted"),
        ("wrong-role", "role"),
    ] {
        sandbox
            .ok(&format!("vsrm card create {flaw} --flaw {flaw}; vsrm device create {flaw} --flaw {flaw}"));
        sandbox.fails(1, "card-untrusted", &format!("vsrm card info --card {flaw}")).says(cause);
        sandbox.fails(1, "device-untrusted", &format!("vsrm card info --device {flaw}"));
    }
}

#[test]
fn an_imported_card_says_how_to_bring_its_authority_and_that_works() {
    let sandbox = Sandbox::new();
    sandbox.install_count(5, "");
    sandbox.ok("vsrm lab export -o card.json");
    assert_eq!(sandbox.ok("vsrm lab import card.json twin").err, "");
    let advice = sandbox.ok("vsrm --home new lab import card.json old").err;
    let commands: Vec<_> = advice.lines().filter(|line| line.starts_with("  vsrm")).collect();
    sandbox.leaves("5", &format!("{}; export VSRM_HOME=new; {}", commands[0], commands[1..].join(";")));
    sandbox
        .ok("openssl verify -CAfile DIR/ca.crt DIR/device.crt; openssl rsa -check -noout -in DIR/device.key");
    sandbox.refuses("vsrm --home new device export -o DIR");
}

#[test]
fn the_json_of_convert_is_read_back_with_its_keys_and_its_edits() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("vsrm issue {SONG} --key {KEY} --play --count 5 | vsrm convert - --json > r.json"));
    let edited =
        |left: &str| format!("sed 's/\"remaining\":5/\"remaining\":{left}/' r.json | vsrm install -");
    sandbox.exits(4, &edited("6")).says("6 is more than the original 5");
    sandbox.exits(4, &edited("5,\"remainig\":3")).shows("remainig");
    sandbox.exits(4, &edited("-1")).shows("line 1, column");
    sandbox.ok(&edited("2"));
    assert_eq!(sandbox.ok(&format!("vsrm use {SONG} --show-key --json")).json()["key"], KEY);
    assert_eq!(sandbox.remaining(""), [("card".into(), 1)]);
}

#[test]
fn a_batch_of_installs_is_whole_after_a_cut_at_any_point() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create --open; vsrm device show
        for n in 1 2 3; do vsrm issue cid:$n --id r$n --play --count 2 | vsrm convert - -o - ; done > all.esf");
    // Whatever the cut, a second try completes the set, and a third finds nothing to refill.
    let check = "vsrm install all.esf; [ $(vsrm list | grep -c \"2 of 2\") = 3 ] && ! vsrm install all.esf --to device | grep Installed";
    let setup = "for n in 0 1 2 3; do vsrm device forget r$n; done; true";
    // The card holds r0, so it refuses the four together and takes the others one by one.
    sandbox.ok("vsrm issue cid:0 --id r0 --play --count 9 -o r0.xml; vsrm install r0.xml");
    let ways = [("all.esf", "after-write-1"), ("r0.xml all.esf || true", "after-write-3")];
    for (bounce, (files, last_cut)) in
        ["", "--bounce"].into_iter().flat_map(|bounce| ways.map(|way| (bounce, way)))
    {
        let sweep = format!(
            "vsrm lab sweep {bounce} --setup '{setup}' --exec 'vsrm install {files}' --recover 'vsrm list' --check '{check}'"
        );
        sandbox.ok(&sweep).shows(last_cut);
    }
    sandbox.ok("[ -z \"$(ls home/devices/default.db.leases)\" ]");
}
