//! What broadcast rights mean: who inherits, which key is found, and when a device may record.

use crate::sandbox::*;

const A: &str = "bci:aaaaaaaaaaaaaaaaaaaaaaaa";
const B: &str = "bci:bbbbbbbbbbbbbbbbbbbbbbbb";

/// A registered device, beside the second writer's objects of one case.
fn case(name: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("cp \"$ROOT\"/tests/inputs/broadcast/{{keyset,{name}/*}} .; echo news > plain"));
    sandbox.ok("vsrm bcast register --keyset keyset");
    sandbox
}

fn with_groups(names: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!(
        "echo news > plain; for name in {names}; do vsrm bcast group $name; vsrm bcast register $name; done"
    ));
    sandbox
}

/// With no certificate, each keyset stands for an issuer.
fn with_two_issuers() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("plain", "news");
    for name in ["tv", "radio"] {
        sandbox.ok(&format!(
            "vsrm bcast group {name} --home shop; vsrm bcast keyset {name} --home shop -o {name}; vsrm bcast register --keyset {name}"
        ));
    }
    sandbox
}

#[test]
fn one_issuers_purchase_is_taken_once_through_two_groups() {
    let sandbox = with_groups("tv radio");
    let install =
        |group| format!("vsrm bcast issue {group} {A} --item 1 --play --count 1 -o - | vsrm install -");
    sandbox.ok(&install("tv"));
    sandbox.passes_over(&install("radio"));
    sandbox.leaves("1", "vsrm list");
}

#[test]
fn a_child_inherits_only_in_its_category_and_from_its_own_kind_of_recipient() {
    let sandbox = case("inherit-other-category");
    sandbox.ok("vsrm install parent child --to device");
    sandbox.exits(3, &format!("vsrm use '{A};category=7'"));
    sandbox.ok(&format!("vsrm use '{A};category=1'"));
    let sandbox = case("inherit-device-vs-domain");
    sandbox.ok(&format!("vsrm install own child --to device; vsrm use {A}"));
    sandbox.exits(3, &format!("vsrm use {B}"));
}

#[test]
fn objects_of_two_issuers_are_two_and_neither_is_the_others_parent() {
    let sandbox = with_two_issuers();
    let install = "-o - | vsrm install - --to device";
    sandbox.ok(&format!("vsrm bcast issue --home shop tv {A} --item 1 --play --count 1 {install}"));
    sandbox.ok(&format!("vsrm bcast issue --home shop radio {B} --kind programme --parent 1 {install}"));
    sandbox.exits(3, &format!("vsrm use {B}"));
    sandbox.ok(&format!("vsrm bcast issue --home shop radio {A} --item 1 --play --count 1 {install}"));
    sandbox.ok(&format!("vsrm use {B}; vsrm use {A}"));
    sandbox.exits(3, &format!("vsrm use {A}"));
}

#[test]
fn a_child_inherits_from_the_period_that_it_names() {
    let sandbox = with_groups("tv");
    let issue =
        |flags: &str| sandbox.ok(&format!("vsrm bcast issue tv {flags} -o - | vsrm install - --to device"));
    issue(&format!("{A} --item 1 --period 2 --print"));
    issue(&format!("{A} --item 1 --period 3 --play"));
    issue(&format!("{B} --kind programme --period 3 --parent 1 --parent-period 2"));
    sandbox.ok(&format!("vsrm use {B} --action print"));
    sandbox.exits(3, &format!("vsrm use {B}"));
}

#[test]
fn the_key_is_found_in_another_category_on_the_card_and_in_the_named_parent() {
    for (name, files, category, key) in [
        ("key-holder-has-category", "one two --to device", 2, "09"),
        ("key-holder-on-card", "stream", 1, "09"),
        ("key-of-wrong-period", "keys child --to device", 1, "11"),
    ] {
        let sandbox = case(name);
        sandbox
            .ok(&format!("vsrm install {files}; vsrm use '{A};category={category}' --show-key"))
            .shows(&key.repeat(16));
    }
}

#[test]
fn the_latest_period_gives_the_key_unless_one_is_named() {
    let sandbox = case("rekeying-keeps-old-key");
    let access = format!("vsrm use {A} --action access --show-key --at 2026-02-15");
    sandbox.ok(&format!("vsrm install old new --to device; {access}")).shows(&"22".repeat(16));
    sandbox.ok(&format!("{access} --period 1")).shows(&"11".repeat(16));
    sandbox.exits(3, &format!("{access} --period 3"));
}

#[test]
fn rights_whose_key_is_nowhere_say_so_and_a_play_costs_nothing() {
    let sandbox = with_two_issuers();
    sandbox
        .ok(&format!("vsrm bcast issue --home shop tv {A} --no-key --play --count 2 -o - | vsrm install -"));
    sandbox.ok(&format!("vsrm bcast issue --home shop radio {A} --key {KEY} --print -o - | vsrm install -"));
    sandbox.ok(&format!("vsrm dcf pack plain --cid {A} --key {KEY} -o a.odf"));
    sandbox.fails(3, "no-key", "vsrm play a.odf -o out");
    sandbox.leaves("1", &format!("vsrm use {A}")).says("no key");
    sandbox.ok(&format!(
        "vsrm bcast issue --home shop tv '{A};category=4' {B} --key {KEY} --print -o - | vsrm install -"
    ));
    sandbox.ok("vsrm play a.odf -o -").shows("news");
}

#[test]
fn the_list_shows_when_a_refresh_is_due() {
    let sandbox = with_groups("tv");
    sandbox.ok(&format!("vsrm bcast issue tv {A} --play --refresh 2031-05-06 -o - | vsrm install -"));
    sandbox.ok("vsrm list").shows("2031-05-06");
}

#[test]
fn save_needs_access_and_secure_time_and_only_a_file_loses_it() {
    let save = format!("vsrm install bcro --to device; vsrm use {A} --action save");
    case("save-without-access").exits(3, &save).says("access as well");
    case("save-without-secure-time")
        .exits(3, &format!("vsrm device set --secure-time=false; {save}"))
        .says("secure time");
    let sandbox = case("save-lost-beside-file");
    sandbox.ok(&format!("vsrm install bcro --to device; vsrm bcast record {A} plain -o out"));
    sandbox.exits(3, &format!("vsrm use {B} --action save"));
}

#[test]
fn a_file_does_not_inherit_save() {
    let sandbox = with_groups("tv");
    sandbox
        .ok(&format!("vsrm bcast issue tv {A} --item 1 --access --save -o - | vsrm install - --to device"));
    sandbox
        .ok(&format!("vsrm bcast issue tv {B} --kind content --parent 1 -o - | vsrm install - --to device"));
    sandbox.ok(&format!("vsrm use {B} --action access"));
    sandbox.exits(3, &format!("vsrm use {B} --action save"));
}

#[test]
fn a_recording_plays_on_its_recorder_and_has_an_id_of_its_own() {
    let sandbox = case("category-recording");
    sandbox.ok("vsrm install bcro --to device");
    let record = |file| {
        sandbox
            .ok(&format!("vsrm bcast record '{A};category=3' plain --at 2030-01-01 -o {file} --json"))
            .json()
    };
    assert_ne!(record("one")["content_id"], record("two")["content_id"]);
    sandbox.ok("vsrm play one -o - | cmp - plain");
}

#[test]
fn a_block_of_type_1_goes_to_the_issuer_of_the_rights_at_any_key_size() {
    for bits in [1024, 2048, 4096] {
        let sandbox = with_groups("tv");
        sandbox.ok(&format!("vsrm bcast register tv --signed --key-bits {bits}; cp \"$ROOT\"/tests/inputs/broadcast/{{keyset,type1*/cert}} ."));
        sandbox.ok("vsrm bcast register --keyset keyset --issuer-cert cert");
        sandbox.ok(&format!("vsrm bcast issue tv {A} --access --save --sign --key-bits {bits} -o - | vsrm install - --to device"));
        sandbox.ok(&format!("vsrm bcast record {A} plain --block issuer -o out"));
        sandbox.ok("vsrm issue --recording out --play | vsrm install -; vsrm play out -o - | cmp - plain");
    }
}

#[test]
fn group_rights_from_the_test_issuer_open_a_recording() {
    let sandbox = with_groups("tv");
    sandbox.ok(&format!("vsrm bcast issue tv {A} --access --save -o - | vsrm install - --to device"));
    sandbox.ok(&format!("vsrm bcast record {A} plain -o out; vsrm issue {A} --play | vsrm install -"));
    sandbox.ok("vsrm play out -o - | cmp - plain");
}

#[test]
fn a_keyset_without_a_certificate_takes_any_issuers_id() {
    let answer = case("foreign-issuer-id").answer(0, "vsrm install bcro --to device");
    assert_eq!(answer["installed"][0]["verified"], true);
}

#[test]
fn the_test_issuer_writes_what_is_asked_and_what_is_forbidden_only_on_purpose() {
    let sandbox = with_groups("tv");
    let on_file = format!("vsrm bcast issue tv {A} --kind content --access --save -o out");
    sandbox.exits(2, &on_file).shows("--forbidden");
    sandbox.ok(&format!("{on_file} --forbidden; vsrm install out --to device")).says("withheld");
    sandbox.ok(&format!(
        "vsrm bcast issue tv '{B};category=3' --play -o - | vsrm install -; vsrm use '{B};category=3'"
    ));
    sandbox.exits(3, &format!("vsrm use {B}"));
    let object = sandbox
        .ok(&format!("vsrm issue {A} --access --protect | tee ro; vsrm install ro --to device >&2"))
        .out;
    let asset = object.split_once(":asset").unwrap().1.split_once(":asset>").unwrap().0;
    assert_eq!(asset.matches("</xenc:EncryptedKey>").count(), 2, "the key and the seed: {asset}");
}

#[test]
fn another_message_or_a_reserved_asset_affects_nothing_else() {
    case("stream-starts-with-other-tag")
        .ok(&format!("vsrm install stream --to device; vsrm use {A}"))
        .says("skipped");
    let sandbox = case("reserved-asset-type");
    sandbox.ok(&format!("vsrm install bcro --to device; vsrm use {A}")).says("withheld");
    sandbox.exits(3, &format!("vsrm use {B}"));
}
