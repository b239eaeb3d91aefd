//! No right is lost, refilled or given away, around the journal as well as in it.

use std::io::Read;
use std::process::Stdio;

use rustix::process::Signal;

use crate::answers::values_of;
use crate::sandbox::*;

#[test]
fn a_player_that_is_killed_has_paid_for_what_it_delivered() {
    for (flags, place) in [("--for 60s", "card"), ("--for 60s", "device"), ("", "card")] {
        let sandbox = Sandbox::new();
        sandbox.ok("head -c 4000000 /dev/zero > plain; vsrm dcf pack plain --cid cid:m -o m.odf");
        sandbox.ok(&format!("vsrm issue cid:m --play --timed-count 1 --timer 60 --accumulated 100s | vsrm install - --to {place}"));
        let mut player = sandbox
            .command(&format!("exec vsrm play m.odf -o - {flags}"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        player.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        player.kill().unwrap();
        player.wait().unwrap();
        let listed = sandbox.answer(0, "vsrm list");
        let [plays, time] = values_of("remaining", &listed)[..] else { panic!("{listed}") };
        let seconds = time.as_str().unwrap().parse::<srm_core::Period>().unwrap().seconds();
        if flags.is_empty() {
            assert!(plays == 1 && seconds < 100, "{listed}");
        } else {
            assert!(plays == 0 && seconds == 40, "{listed}");
        }
    }
}

#[test]
fn output_that_outlasts_a_stated_time_is_charged_too() {
    let sandbox = Sandbox::new();
    sandbox.ok("truncate -s 200M plain; vsrm dcf pack plain --cid cid:m -o m.odf");
    sandbox.ok("vsrm issue cid:m --play --timed-count 1 --timer 1 | vsrm install -");
    // The reader takes a little more after each look, and so is slower than the content is long.
    let reader = "until vsrm list --json | grep '\"remaining\":0'; do [ $(head -c 65536 | wc -c) != 0 ] || exit 1; done";
    sandbox.ok(&format!("{{ vsrm play m.odf --for 0 -o - || true; }} | {{ {reader}; }}"));
    sandbox.leaves("0", "vsrm list");
}

#[test]
fn a_new_store_does_not_adopt_the_log_of_a_deleted_one() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create c --open; vsrm device create d");
    let daemon = sandbox.serve("--slot c");
    // This process stands for an agent that crashes: it never closes the device.
    let device = srm_lab::Home::new(sandbox.path("home")).device("d").unwrap();
    sandbox.install_count(3, "--card c");
    sandbox.install_count(3, "--device d --to device");
    daemon.stop(Signal::KILL);
    sandbox
        .ok("test -s home/cards/c.db-wal -a -s home/devices/d.db-wal; rm home/cards/c.db home/devices/d.db");
    sandbox.ok("vsrm card create c --open; vsrm device create d");
    assert_eq!(sandbox.remaining("--card c --device d"), []);
    assert!(device.configure(|_| ()).unwrap_err().to_string().contains("deleted or replaced"));
}

#[test]
fn a_daemon_lets_go_of_a_card_whose_file_was_replaced() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create c --open");
    let daemon = sandbox.serve("");
    sandbox.ok("vsrm list --card c; rm home/cards/c.db; vsrm card create c --open");
    sandbox.install_count(3, "--card c");
    daemon.stop(Signal::TERM);
    assert_eq!(sandbox.remaining("--card c"), [("card".into(), 3)]);
}

#[test]
fn deleting_a_card_settles_its_moves_and_one_that_vanishes_can_be_abandoned() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("");
    sandbox.install_count(3, "--to device");
    let cut = "vsrm card create c --open; vsrm lab tear --card c --before-write 1 --stay-out; ! vsrm move counted --to card --card c";
    sandbox.ok(cut);
    sandbox.leaves("2", &format!("vsrm card delete c; vsrm use {SONG}"));
    sandbox.ok(cut);
    sandbox
        .fails(3, "unfinished", &format!("rm home/cards/c.db; vsrm use {SONG}"))
        .shows("vsrm device abandon");
    sandbox.exits(2, "vsrm device abandon counted").shows("--keep").shows("--discard");
    sandbox.leaves("1", &format!("vsrm device abandon counted --keep; vsrm use {SONG}"));
}

#[test]
fn a_parent_keeps_its_issuer_on_its_way_to_another_device() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device create b; vsrm issue cid:p --id p --play --count 5 --no-key --protect | vsrm install -
                vsrm lab export -o card.json; vsrm lab import card.json copy; vsrm move p --to device --device b --card copy
                vsrm issue cid:k --parent cid:p --protect --device b > k.ro; vsrm issue cid:f --parent cid:p > f.xml
                vsrm install k.ro f.xml --to device --device b");
    sandbox.leaves("4", "vsrm use cid:k --device b");
    sandbox.exits(3, "vsrm use cid:f --device b");
}

#[test]
fn a_device_uses_its_own_rights_beside_a_card_that_refuses_it_or_is_damaged() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "--to device");
    sandbox.leaves("2", &format!("vsrm list; vsrm device revoke; vsrm use {SONG}")).shows("98 A1");
    sandbox.fails(1, "device-revoked", "vsrm use cid:other");
    sandbox.leaves("1", &format!("echo rubbish > home/cards/default.db; vsrm use {SONG}")).says("damaged");
}

#[test]
fn damaged_rights_are_named_through_the_daemon() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "");
    let store = rusqlite::Connection::open(sandbox.path("home/cards/default.db")).unwrap();
    store.execute("UPDATE esfs SET verified = 1", []).unwrap();
    let _daemon = sandbox.serve("");
    sandbox.ok("vsrm list").says("counted is damaged");
    assert_eq!(sandbox.ok("vsrm list --json").json()["damaged"][0]["id"], "counted");
    sandbox.fails(1, "damaged", &format!("vsrm use {SONG}")).shows("counted");
}

#[test]
fn rights_of_many_large_esfs_are_used_and_refused_within_a_cap_on_memory_and_time() {
    let sandbox = Sandbox::new();
    let assets: String = (0..255)
        .map(|n| {
            format!(
                "<o-ex:asset id='a{n}'><o-ex:context><o-dd:uid>cid:{n}</o-dd:uid></o-ex:context></o-ex:asset>"
            )
        })
        .collect();
    let all_but =
        |n| (0..255).filter(|m| *m != n).map(|m| format!("<o-ex:asset idref='a{m}'/>")).collect::<String>();
    let permissions: String =
        (0..255).map(|n| format!("<o-ex:permission>{}<o-dd:play/></o-ex:permission>", all_but(n))).collect();
    let context = "<o-ex:context><o-dd:version>2.0</o-dd:version><o-dd:uid>r</o-dd:uid></o-ex:context>";
    sandbox.write(
        "r.xml",
        format!("<o-ex:rights>{context}<o-ex:agreement>{assets}{permissions}</o-ex:agreement></o-ex:rights>"),
    );
    let capped = "prlimit --as=400000000 --cpu=20 vsrm";
    sandbox.fails(4, "not-for-card", &format!("{capped} install r.xml"));
    sandbox.ok(&format!("{capped} install r.xml --to device; {capped} use cid:0"));
}

#[test]
fn text_stays_text_in_junit_and_in_messages_that_echo_a_path() {
    let sandbox = Sandbox::new();
    sandbox.write("a.apdu", "zz\u{FFFE}\n");
    sandbox.exits(4, "vsrm script --fresh a.apdu --junit j.xml");
    sandbox.ok("xmllint --noout j.xml");
    for words in [
        "list --connect ./$E",
        "list --home $E --card none",
        "list --at $E",
        "card delete $E",
        "--$E",
        "serve --listen ./$E/no/x",
    ] {
        let ran = sandbox.run(&format!("E=$'\\e]0;x\\a'; vsrm {words}"));
        assert_ne!(ran.code, Some(0), "{words}");
        assert!(!(ran.out + &ran.err).contains(['\x1B', '\x07']), "{words}");
    }
    let attributes: String = (0..257).map(|n| format!(" a{n}=''")).collect();
    sandbox.write("wide.xml", format!("<o-ex:rights{attributes}/>"));
    sandbox.exits(4, "vsrm inspect wide.xml").says("more than 256 attributes");
}

#[test]
fn deleting_a_card_settles_nothing_while_it_cannot_be_told_from_its_copy() {
    for (used, deleted) in [("default", "backup"), ("backup", "default")] {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create --open; vsrm lab export -o image; vsrm lab import image backup");
        sandbox.install_count(3, "--to device");
        let _daemon = sandbox.serve("");
        sandbox.ok(&format!("vsrm lab tear --after-write 1 --stay-out --card {used}"));
        sandbox.exits(1, &format!("vsrm move counted --to card --card {used}"));
        sandbox.ok(&format!("vsrm card delete {deleted}")).says("could not settle");
        sandbox.ok(&format!("vsrm lab insert --card {used}"));
        assert_eq!(sandbox.remaining(&format!("--card {used}")), [("card".into(), 3)]);
    }
}
