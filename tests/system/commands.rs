use crate::sandbox::*;

#[test]
fn the_demo_uses_up_its_rights_survives_a_restart_and_decrypts_content() {
    let sandbox = Sandbox::new();
    let answer = sandbox.answer(0, "vsrm demo");
    assert_eq!(answer["plays"], 3);
    sandbox.ok("vsrm demo").shows(answer["decrypted"].as_str().unwrap()).shows("never make two");
    assert!(!sandbox.path("home").exists());
}

#[test]
fn the_song_converts_to_its_vector_and_touches_no_home() {
    let sandbox = Sandbox::new();
    let expected: String = sandbox.text("song.esf.hex").split_whitespace().collect();
    assert_eq!(sandbox.ok("vsrm convert song.rel.xml --hex").out, format!("{expected}\n"));
    let fields = sandbox
        .ok("vsrm convert song.rel.xml -o song.esf; vsrm inspect --bytes song.esf")
        .shows("remainingCount");
    assert!(!fields.out.replace(' ', "").to_lowercase().contains(KEY), "{}", fields.out);
    assert_eq!(hex::encode(sandbox.read("song.esf")), expected);
    assert!(!sandbox.ok("vsrm convert song.rel.xml --hex --no-key").out.contains(KEY));
    assert!(!sandbox.path("home").exists());
}

#[test]
fn rights_live_their_life_with_the_right_exit_codes() {
    let sandbox = Sandbox::new();
    let vsrm = |code, words: &str| sandbox.exits(code, &format!("vsrm --at 2030-01-01 {words}"));
    let denied = |reason, words: &str| sandbox.fails(3, reason, &format!("vsrm --at 2030-01-01 {words}"));
    denied("no-rights", &format!("use {SONG}"));
    assert_eq!(vsrm(0, "install song.rel.xml --json").json()["installed"][0]["verified"], false);
    assert_eq!(vsrm(0, &format!("use {SONG} --json --show-key")).json()["key"], KEY);
    vsrm(0, "list").says("play: 2 of 3 plays left, interval until 2030-01-08, until 2040-01-01");
    sandbox.leaves("2 30s", &format!("vsrm use {SONG} --at 2030-01-01 --action display --for 9m30s"));
    let cut_short = vsrm(0, &format!("use {SONG} --action display --for PT1M --json"));
    assert_eq!(cut_short.json()["receipt"]["rendered"], 30);
    assert_ne!(cut_short.err, "", "the user is warned");
    denied("used-up", &format!("use {SONG} --action display"));
    denied("not-granted", &format!("use {SONG} --action print"));
    assert_eq!(vsrm(3, &format!("use {SONG} --action print --json")).json()["error"]["kind"], "denied");
    sandbox.fails(3, "expired", &format!("vsrm use {SONG} --at 2030-01-08"));
    vsrm(0, "move ro-0001 --to device");
    sandbox.leaves("2 0s", "vsrm list --on device");
    assert_eq!(sandbox.answer(0, "vsrm remove ro-0001")["places"], serde_json::json!(["device"]));
    denied("no-rights", "remove ro-0001");
    denied("already-installed", "install song.rel.xml");
    vsrm(2, "use");
    vsrm(1, "install missing.xml").shows("missing.xml");
    vsrm(1, "--card other list").shows("vsrm card create other");
    sandbox.fails(4, "malformed", "vsrm install leave-domain.xml");
}

#[test]
fn a_device_has_identities_and_systems() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm issue cid:a --play --individual IMSI:1 --export move --system tv | vsrm install -");
    sandbox.fails(3, "other-recipient", "vsrm use cid:a");
    sandbox.ok("vsrm device set --identity IMSI:1; vsrm use cid:a");
    sandbox.fails(3, "other-recipient", "vsrm use cid:a --action export-move --system car");
    sandbox.ok("vsrm device set --system tv; vsrm use cid:a --action export-move");
    sandbox.fails(3, "not-granted", "vsrm use cid:a");
}

#[test]
fn forty_racing_uses_of_twenty_give_twenty_grants_and_twenty_denials() {
    for (served, place) in [(false, "card"), (true, "card"), (false, "device")] {
        let sandbox = Sandbox::new();
        let _daemon = served.then(|| sandbox.serve(""));
        sandbox.install_count(20, &format!("--to {place}"));
        assert_eq!(sandbox.race(40, &format!("vsrm use {SONG}")), [[0; 20], [3; 20]].concat());
        assert_eq!(sandbox.remaining(""), [(place.into(), 0)]);
    }
}

#[test]
fn racing_plays_wait_for_each_others_locks() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("vsrm dcf pack song.rel.xml --cid {SONG} -o song.odf; vsrm issue {SONG} --play --accumulated 100s | vsrm install -"));
    assert_eq!(
        sandbox.race(20, "vsrm play song.odf --for 10s --wait 2m -o out$$"),
        [[0; 10], [3; 10]].concat()
    );
}

#[test]
fn racing_first_uses_make_one_home_and_install_once() {
    assert_eq!(Sandbox::new().race(8, "vsrm install song.rel.xml"), [0, 3, 3, 3, 3, 3, 3, 3]);
}

#[test]
fn one_bad_file_is_reported_and_the_others_go_through() {
    let sandbox = Sandbox::new();
    sandbox.write("bad.xml", "<o-ex:rights>\n<oops></o-ex:rights>");
    let report = sandbox.exits(4, "vsrm install bad.xml song.rel.xml --json").shows("bad.xml: line 2").json();
    assert_eq!(report["installed"][0]["id"], "ro-0001");
    assert_eq!(report["errors"][0]["kind"], "bad-input");
    assert_eq!(report["errors"][0]["reason"], "malformed");
    sandbox.exits(4, "vsrm convert bad.xml song.rel.xml song.rel.xml -o out/");
    sandbox.exits(4, "vsrm convert bad.xml -o none.esf");
    assert_eq!(
        (sandbox.ok("ls out").out, sandbox.path("none.esf").exists()),
        ("song.rel-2.esf\nsong.rel.esf\n".into(), false)
    );
}

#[test]
fn users_text_stays_text() {
    let sandbox = Sandbox::new();
    let id = "x'; DROP TABLE rights; --\u{9B}2J\n../../etc";
    sandbox.write("id", id);
    sandbox.ok("vsrm issue cid:a --id \"$(cat id)\" --play -o odd.xml");
    let shown = sandbox.ok("vsrm install odd.xml; vsrm list; vsrm inspect odd.xml; vsrm move \"$(cat id)\" --to device; vsrm convert odd.xml -o out/; ls out").out;
    assert!(!shown.contains('\u{9B}'), "{shown}");
    assert!(shown.contains("DROP TABLE rights; --\\u{9b}2J\\n"), "{shown}");
    assert!(shown.ends_with("odd.esf\n"), "{shown}");
    assert_eq!(sandbox.ok("vsrm list --json").json()["rights"][0]["esf"]["id"], id);
    sandbox.exits(1, "vsrm card create ../escape --open").says("cannot name a card");
    assert!(!sandbox.path("home/escape.db").exists());
}

#[test]
fn certificates_traces_and_images_are_read_after_an_editor_has_marked_them() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm install song.rel.xml --trace trace; vsrm device cert > cert; vsrm lab export -o image");
    sandbox.ok("for file in trace cert image; do iconv -t UTF-16 $file > $file.16; (printf '\\xEF\\xBB\\xBF'; cat $file) > $file.8; done");
    for form in [8, 16] {
        sandbox
            .ok(&format!("vsrm trace trace.{form}; vsrm inspect cert.{form}"))
            .shows("INSTALL")
            .shows("CN=vsrm device default");
        sandbox.ok(&format!("vsrm lab import image.{form} c{form}; vsrm issue cid:a --play --recipient cert.{form} | vsrm install - --card c{form}"));
    }
}

#[test]
fn cards_and_devices_are_made_listed_and_deleted() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create small --open --capacity 100; vsrm device create phone");
    assert_eq!(sandbox.answer(0, "vsrm --card small --device phone list")["card"]["secure"], false);
    sandbox.fails(1, "card-full", "vsrm --card small --device phone install song.rel.xml");
    sandbox.exits(1, "vsrm card create small --open").says("already");
    sandbox.refuses("vsrm card create odd --open --profile t0 --atr 3B800181");
    assert_eq!(
        sandbox.ok("stat -c %a home home/cards/small.db home/devices/phone.db home/pki/ca.key").out,
        "700\n600\n600\n600\n"
    );
    let card = &sandbox.ok("vsrm card list --json").json()["cards"][0];
    assert!(card["name"] == "small" && card["info"]["secure"] == false, "{card}");
    assert_eq!(sandbox.ok("vsrm device list --json").json()["devices"][0]["name"], "phone");
    assert_eq!(
        sandbox
            .ok("vsrm card delete small >&2; vsrm device delete phone >&2; vsrm card list; vsrm device list")
            .out,
        ""
    );
}

#[test]
fn triggers_match_their_vector_and_supply_aliases() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm trigger encode leave-domain.xml --table draft -o out.wbxml");
    assert_eq!(
        hex::encode(sandbox.read("out.wbxml")),
        sandbox.text("leave-domain.wbxml.hex").split_whitespace().collect::<String>()
    );
    for file in ["out.wbxml", "leave-domain.wbxml.hex"] {
        assert_eq!(
            sandbox.ok(&format!("vsrm trigger decode {file}")).out.trim_end(),
            sandbox.text("leave-domain.xml")
        );
    }
    sandbox.exits(4, &format!("vsrm trigger verify out.wbxml --key {KEY}"));
    sandbox.ok(&format!("vsrm trigger sign out.wbxml --key {KEY} | vsrm trigger verify - --key {KEY}"));

    let aliases = "<riAlias>Shop</riAlias><roID>other</roID><roAlias>No</roAlias><roID>ro-0001</roID><roAlias>A song</roAlias><nonce>";
    sandbox.write(
        "get.xml",
        sandbox.text("leave-domain.xml").replace("leaveDomain", "roAcquisition").replace("<nonce>", aliases),
    );
    sandbox.ok("vsrm trigger encode get.xml -o get.wbxml; vsrm install song.rel.xml --trigger get.wbxml");
    let esf = &sandbox.answer(0, "vsrm list")["rights"][0]["esf"];
    assert_eq!([&esf["ro_alias"], &esf["ri_alias"]], ["A song", "Shop"]);
    sandbox.ok("vsrm list").shows("A song").shows("Shop");
}
