//! No command replaces what it was not asked to, or ignores a flag that names a target.

use crate::sandbox::*;

fn furnished() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("echo song > plain; vsrm dcf pack plain --cid cid:a -o a.odf; vsrm dcf pack plain --method clear -o clear.odf
                vsrm issue cid:a --id r --play --count 9 -o r.xml; vsrm install r.xml --trace t; vsrm convert r.xml -o r.esf
                vsrm device cert > device.crt; echo 0084000008 > s.apdu; vsrm lab export -o card.json; vsrm bcast group tv");
    sandbox
}

#[test]
fn no_output_replaces_an_input_or_a_file_of_the_home() {
    let sandbox = furnished();
    sandbox.ok("ln -s a.odf soft; ln a.odf hard; ln -s home/pki keys");
    let fingerprint = || sandbox.ok("sha1sum plain *.* t home/pki/*.* home/groups/* home/trace.key").out;
    let before = fingerprint();
    for words in [
        "play a.odf -o a.odf",
        "play a.odf -o soft",
        "play soft -o ./hard",
        "play a.odf -o - >> a.odf",
        "play - -o a.odf < a.odf",
        "play a.odf -o new --trace new",
        "dcf pack plain -o plain",
        "dcf pack plain --embed r.xml -o r.xml",
        "dcf unpack clear.odf -o clear.odf",
        "convert r.xml -o r.xml",
        "convert r.esf -o .",
        "issue cid:a --play --recipient device.crt -o device.crt",
        "trigger encode leave-domain.xml -o leave-domain.xml",
        "script s.apdu --junit s.apdu",
        "trace t --html t",
        "trace t --html new --pcap new",
        "trace replay t --trace t",
        "reader conf --library plain -o plain",
        "bcast record 0102030405060708090a0b0c plain -o plain",
        "issue cid:a --play -o keys/ca.key",
        "lab export -o home/cards/default.db",
        "bcast keyset tv -o home/groups/tv.json",
        "issue cid:a --play -o home/cards/new.db",
        "issue cid:a --play -o home/devices/default.db-wal",
    ] {
        sandbox.exits(2, &format!("vsrm {words}")).says("would");
    }
    assert_eq!(fingerprint(), before);
    assert_eq!(sandbox.remaining(""), [("card".into(), 9)]);
}

#[test]
fn a_flag_that_the_others_leave_without_effect_is_refused() {
    let sandbox = furnished();
    for words in [
        "lab sweep --scenario remove --check false",
        "lab sweep --single --bounce",
        "lab sweep --open --timeout 5s",
        "card create c --open --anchor device.crt",
        "device create d --flaw expired --unchecked",
        "issue cid:a --play --rek 000102030405060708090a0b0c0d0e0f --response",
        "card revoke default --device default",
        "dcf pack plain --method clear --key 000102030405060708090a0b0c0d0e0f -o out",
        "shell --require-secure < s.apdu",
    ] {
        sandbox.exits(2, &format!("vsrm {words}"));
    }
    for words in [
        "script s.apdu --require-secure",
        "script s.apdu --fresh --card default",
        "check card --require-secure",
        "check agent --list --at 2030-01-01",
        "trace replay t --require-secure",
        "lab sweep --scenario remove --trace new",
        "shell",
    ] {
        sandbox.refuses(&format!("vsrm {words}"));
    }
    assert_eq!(sandbox.remaining(""), [("card".into(), 9)]);
}

#[test]
fn a_key_that_the_user_put_in_place_is_kept() {
    for stem in ["ca", "issuer"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("mkdir -p home/pki; openssl genrsa 1024 | tee kept > home/pki/{stem}.key"));
        sandbox.exits(1, "vsrm issue cid:a --play --protect").shows(&format!("{stem}.crt"));
        sandbox.ok(&format!("cmp kept home/pki/{stem}.key"));
    }
}

#[test]
fn every_command_fails_on_a_target_that_is_not_there_or_refuses_the_flag() {
    let sandbox = furnished();
    for words in [
        "demo",
        "check agent --exec 'vsrm agent' --case basic/use",
        "check card --case select",
        "check trace t",
        "convert r.xml --hex",
        "inspect r.xml",
        "install song.rel.xml",
        "install song.rel.xml --to device",
        "list",
        "list --on device",
        "use cid:a",
        "play a.odf -o out",
        "play clear.odf -o out",
        "move r --to device",
        "remove r",
        "card create other --open",
        "card list",
        "card info",
        "card delete default",
        "card unlock",
        "card cert default",
        "card revoke default",
        "device list",
        "serve --slot default",
        "script s.apdu",
        "script s.apdu --fresh",
        "reader list",
        "lab status",
        "lab snapshot s",
        "lab import card.json copy",
        "lab sweep --scenario remove --single",
        "lab sweep --exec 'vsrm use cid:a'",
        "trace t",
        "trace replay t",
        "trace replay t --fresh",
        "issue cid:a --play",
        "dcf pack plain -o out",
        "trigger leave family-001",
        "bcast register tv",
        "generate completions bash",
    ] {
        for flag in ["--connect ./nowhere.sock", "--reader nowhere", "--card nowhere", "--trace nowhere/t"] {
            let ran = sandbox.run(&format!("timeout 60 vsrm {words} {flag}"));
            assert!(matches!(ran.code, Some(1 | 2)), "{ran:?}");
        }
    }
    sandbox.ok("VSRM_CARD=nowhere vsrm convert r.xml --hex");
    assert_eq!(sandbox.remaining(""), [("card".into(), 9)]);
}
