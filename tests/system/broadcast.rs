use base64::Engine;

use crate::sandbox::*;

const BCI: &str = "bci:0102030405060708090a0b0c";

fn with_group(flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!(
        "vsrm bcast group tv {flags}; vsrm bcast register tv --position 300; echo news > plain"
    ));
    sandbox
}

#[test]
fn a_member_plays_and_records_an_excluded_device_cannot_and_a_third_buys_the_recording() {
    let sandbox = with_group("--size 512");
    sandbox.ok("vsrm device create excluded; vsrm device create friend; vsrm bcast keyset tv --position 17 -o keyset; vsrm bcast register --keyset keyset --device excluded");
    sandbox.ok(&format!(
        "vsrm bcast issue tv {BCI} --exclude 3,17,100-120 --play --access --save --count 5 -o rights.bcro"
    ));
    sandbox.fails(3, "other-recipient", "vsrm install rights.bcro --device excluded");
    sandbox.ok("vsrm install rights.bcro").says("stay on the device");
    let receipt = &sandbox.answer(0, &format!("vsrm use {BCI}"))["receipt"];
    assert!(receipt["place"] == "card" && receipt["verified"] == true, "{receipt}");
    sandbox.passes_over("cat rights.bcro rights.bcro > twice.bcro; vsrm install twice.bcro");
    sandbox.leaves("4", "vsrm list --on card");
    for block in ["mac", "signed", "issuer"] {
        let url = sandbox.ok(&format!("vsrm bcast record {BCI} plain --block {block} --for 1h --at 2036-02-07T06:00:00Z -o {block}.odf --json")).json()["issuer_url"].clone();
        sandbox.ok(&format!("vsrm play {block}.odf -o - | cmp - plain; vsrm card create {block}"));
        let friend = format!("--device friend --card {block}");
        sandbox.exits(3, &format!("vsrm play {block}.odf -o out {friend}"));
        sandbox.ok(&format!("vsrm issue --recording {url} --play --protect {friend} | vsrm install - {friend}; vsrm play {block}.odf -o - {friend} | cmp - plain"));
    }
    sandbox.leaves("1", "vsrm list --on card");
    sandbox.leaves("2 2", "vsrm list --on device");
    sandbox.ok("vsrm inspect mac.odf").shows("2036-02-07T07:00:00Z");
    sandbox.ok("vsrm inspect rights.bcro keyset").shows("489").shows("address_mode").shows("SGK");
}

#[test]
fn a_stream_is_sifted_for_this_device_and_a_child_inherits_its_service() {
    let sandbox = with_group("--size 1024 --scheme one-way-tree");
    let issue = format!("vsrm bcast issue tv {BCI} -o -");
    sandbox.ok(&format!("({issue} --position 1 --print; {issue} --item 1 --exclude 301,700 --play --count 2; vsrm bcast issue tv bci:{} --kind programme --parent 1 -o -) > stream", "ab".repeat(12)));
    assert_eq!(
        sandbox.ok("vsrm install stream --to device --json").says("skipped").json()["installed"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    sandbox.leaves("0", &format!("vsrm use bci:{}; vsrm use {BCI}", "ab".repeat(12)));
    sandbox.exits(3, &format!("vsrm use {BCI} --action print"));
}

#[test]
fn openssl_agrees_on_macs_key_material_and_signatures_of_every_size() {
    let sandbox = with_group("--size 512");
    let keyset = srm_lab::Home::new(sandbox.path("home")).group("tv").unwrap().keyset(0, &[]).unwrap();
    let bak = hex::encode(keyset.bak().unwrap());
    let ugk = hex::encode(keyset.ugk.unwrap());
    let issue = format!("vsrm bcast issue tv {BCI} --key {KEY} --play -o object");
    let mac = sandbox
        .ok(&format!("{issue} >&2; head -c -12 object | openssl mac -digest sha1 -macopt hexkey:{bak} hmac"))
        .out
        .to_lowercase();
    assert!(hex::encode(sandbox.read("object")).ends_with(&mac[..24]));
    sandbox.ok(&format!(
        "tail -c +28 object | head -c 32 | openssl enc -d -aes-128-cbc -nopad -K {ugk} -iv {} -out material",
        "0".repeat(32)
    ));
    assert_eq!(hex::encode(&sandbox.read("material")[..16]), KEY);
    sandbox.ok(&format!("vsrm convert object --hex --home unused --bak {bak} --key {ugk}")).shows(KEY);
    sandbox.fails(
        4,
        "unverified",
        &format!("vsrm convert object --hex --bak {} --key {ugk}", "0".repeat(40)),
    );

    let pss = "-sha1 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20";
    for (bits, stem) in [(1024, "issuer-1024"), (2048, "issuer"), (4096, "issuer-4096")] {
        let length = bits / 8;
        let key = format!("home/pki/{stem}.key");
        sandbox.ok(&format!("{issue} --sign --key-bits {bits}; head -c -{length} object > covered; tail -c {length} object > signature; openssl dgst {pss} -prverify {key} -signature signature covered"));
        sandbox.ok(&format!("vsrm bcast register tv --signed --key-bits {bits}; openssl dgst {pss} -sign {key} covered | cat covered - | vsrm convert - --hex")).shows(KEY);
    }
    sandbox.fails(4, "unverified", &format!("{issue}; vsrm install object"));
}

#[test]
fn openssl_recovers_a_recordings_key_from_a_block_of_type_1() {
    let sandbox = with_group("");
    sandbox.ok(&format!("vsrm bcast issue tv {BCI} --access --save -o - | vsrm install - --to device"));
    let url = sandbox.ok(&format!("vsrm bcast record {BCI} plain --block issuer -o out.odf --json")).json()["issuer_url"].as_str().unwrap().to_owned();
    sandbox.write(
        "block",
        base64::engine::general_purpose::STANDARD
            .decode(url.split_once("?ribtype=1?rib=").unwrap().1)
            .unwrap(),
    );
    sandbox.ok("head -c 256 block | openssl pkeyutl -decrypt -inkey home/pki/issuer.key -pkeyopt rsa_padding_mode:none -out number");
    sandbox.ok(&format!(
        "tail -c 56 block | openssl enc -d -id-aes128-wrap -iv A6A6A6A6A6A6A6A6 -K {} -out body",
        hex::encode(&sandbox.read("number")[240..])
    ));
    let body = hex::encode(sandbox.read("body"));
    assert_eq!((&body[..24], &body[74..]), (&BCI[4..], "8000000000000000000000"));
    sandbox
        .ok(&format!(
            "vsrm dcf unpack out.odf --key {} -o - | cmp - plain; vsrm inspect block",
            &body[42..74]
        ))
        .says("RSA of Krib");
}

#[test]
fn a_purchase_is_taken_once_however_it_is_opened_or_addressed() {
    let sandbox = with_group("");
    let issue = format!("vsrm bcast issue tv {BCI} --item 1 --play --count 1");
    sandbox.ok(&format!("vsrm bcast register tv --domain 7 --signed; {issue} --sign -o group; {issue} --sign --domain 7 -o domain; vsrm install group; vsrm use {BCI}"));
    for again in [&format!("group --key {KEY}"), &format!("group --key {KEY} --bak {}", "1".repeat(40))] {
        sandbox.passes_over(&format!("vsrm install {again}"));
    }
    // A domain's purchase is another one.
    assert!(sandbox.answer(0, "vsrm install domain --to device")["installed"][0].is_object());
    sandbox.passes_over("vsrm install domain --to device");
    sandbox.fails(
        4,
        "unverified",
        &format!("{issue} -o mac; vsrm bcast keyset tv -o keyset; vsrm install mac --keyset keyset"),
    );
    sandbox.fails(4, "unverified", "vsrm list --home other; vsrm install group --keyset keyset --issuer-cert home/pki/issuer.crt --anchor other/pki/ca.crt");
}

#[test]
fn a_recording_is_one_use_of_what_access_and_save_share() {
    let sandbox = with_group("");
    sandbox.ok(&format!("vsrm bcast issue tv {BCI} --access --save --shared --count 1 --accumulated 1h -o - | vsrm install - --to device"));
    sandbox.leaves("0 2400s", &format!("vsrm bcast record {BCI} plain --for 20m -o out; vsrm list"));
}

#[test]
fn access_that_stays_on_the_device_is_neither_overwritten_nor_left_by_an_export() {
    let sandbox = Sandbox::new();
    sandbox.ok(
        "vsrm issue bci:a --id z --play --access --count 5 | vsrm install -; vsrm card create second --open",
    );
    sandbox.fails(
        3,
        "already-installed",
        "vsrm issue bci:b --id z --play --access | vsrm install - --card second",
    );
    sandbox.ok("vsrm issue bci:c --access --export move --system tv | vsrm install -").says("is withheld");
    sandbox.exits(3, "vsrm use bci:c --action access");
}

#[test]
fn an_empty_keyset_is_refused_and_the_device_keeps_its_rights() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "--to device");
    sandbox.write("empty", [0xA0, 0, 0, 0]);
    sandbox.fails(4, "malformed", "vsrm bcast register --keyset empty");
    assert_eq!(sandbox.remaining(""), [("device".to_owned(), 3)]);
}
