//! Logical channels, from the card up to the referee and Wireshark.

use crate::answers::field;
use crate::sandbox::*;

#[test]
fn our_agent_works_on_a_logical_channel_and_the_trace_follows_it() {
    for profile in ["t1", "t0"] {
        let sandbox = Sandbox::new();
        sandbox
            .ok(&format!("vsrm card create default --channels 2 --profile {profile}; vsrm lab snapshot new"));
        let daemon = sandbox.serve("--trace t");
        sandbox.install_count(5, "--logical-channel");
        for control in ["tear --after-write 1", "fault --corrupt --command consume --occurrence 1"] {
            sandbox.ok(&format!("vsrm lab {control}; vsrm use {SONG} --logical-channel"));
        }
        drop(daemon);
        assert_eq!(sandbox.remaining(""), [("card".into(), 3)]);
        let consume = sandbox.last_exchange("t", "CONSUME");
        assert!(consume["channel"] == 1 && consume["secure"] == true, "{consume}");
        assert_eq!(field(&consume["reply"], "remainingCount"), "3");
        assert_eq!(field(&sandbox.last_exchange("t", "MANAGE CHANNEL")["request"], "close"), "channel 1");
        sandbox.ok("vsrm check trace t");
        assert!(crate::wireshark::dissected(&sandbox, "").contains("CONSUME on channel 1 (sealed) -> 9000"));

        sandbox.ok("vsrm lab restore new; vsrm device forget counted");
        sandbox.install_count(5, "--logical-channel --trace calm");
        sandbox.ok("vsrm lab restore new");
        assert_eq!(sandbox.ok("vsrm trace replay calm --json").json()["differences"], serde_json::json!([]));
    }
}

#[test]
fn a_card_without_channels_says_so_and_a_command_that_sends_nothing_refuses_the_flag() {
    let sandbox = Sandbox::new();
    sandbox.exits(1, "vsrm card info --logical-channel").shows("68 81");
    sandbox.refuses("vsrm card list --logical-channel");
    sandbox.refuses("vsrm bridge --connect x.sock --logical-channel");
    sandbox.refuses("vsrm reader wait --reader nowhere --logical-channel");
    sandbox.exits(2, "vsrm card create many --channels 21");
}

#[test]
fn the_card_suite_has_cases_for_channels_and_passes_on_one() {
    let sandbox = Sandbox::new();
    for (name, flags) in [("a", "--channels 20"), ("b", "--channels 2 --open --profile t0")] {
        sandbox.ok(&format!("vsrm card create {name} {flags}"));
        let check = format!("vsrm check card --card {name} --case 'channels-*' --case bad-apdus");
        assert_eq!(sandbox.passed_and_skipped(0, &check), [5, 0]);
    }
    sandbox.ok("vsrm card create full --channels 2 --capacity 200K");
    sandbox.passed_and_skipped(0, "vsrm check card --card full --logical-channel --histories 2");
    sandbox.passed_and_skipped(0, "vsrm check card --card a --logical-channel --shard 1/3");
    assert_eq!(sandbox.passed_and_skipped(1, "vsrm check card --case 'channels-*'"), [0, 4]);
}

#[test]
fn the_referee_keeps_two_devices_on_two_channels_apart_and_joins_an_interrupted_chain() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create default --open --channels 4");
    sandbox.ok("vsrm check card --case channels-interleaved --case channels-own-sessions --trace t");
    let trace = sandbox.ok("vsrm trace t --json").json();
    let is_joined =
        |exchange: &&serde_json::Value| exchange["command"] == "CONSUME" && exchange["channel"] == 1;
    let joined = trace["exchanges"].as_array().unwrap().iter().find(is_joined).unwrap();
    assert_eq!(joined["apdus"].as_array().unwrap().len(), 2);

    // Each device locks under the same id, and only the first lets go.
    sandbox.ok("for id in a b; do vsrm issue cid:$id --id $id --play --count 1 | vsrm install -; done");
    let handles = sandbox.ok("vsrm list --json").json()["rights"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rights| rights["handle"].as_u64().unwrap())
        .collect::<Vec<_>>();
    let session = |channel: u8, handle: u64| {
        format!(
            "0070000001\n#> 0{channel}A40400 F053524D45534601\n#> 8{channel}180000 {channel:040}\n#= 9000\n#!set lock{channel} {:016} {handle:08X}\n",
            7
        )
    };
    let script = format!(
        "{}{}#> 81400000 {{lock1}}\n#> 82400000 {{lock2}}\n",
        session(1, handles[0]),
        session(2, handles[1])
    );
    sandbox.write("two.apdu", script);
    let verdict = sandbox.ok("vsrm script -q two.apdu --trace two; vsrm check trace two");
    assert_eq!(verdict.out.matches("is still locked").count(), 2, "{}", verdict.out);
}

#[cfg(feature = "pcsc")]
#[test]
fn java_opens_a_logical_channel_and_is_judged_on_it() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let (_pcscd, java) = crate::rigs::java_behind_pcscd(&sandbox);
        let check = format!(
            "vsrm check agent --open --session --pcscd-socket reader.sock --exec \"{}\"",
            java.replace("-cp", "-Dvsrm.channel=true -cp")
        );
        let right = check.replace("Agent", "Agent right");
        sandbox.passes_all(&format!("{right} --case basic/use --case t0 --case lost/use --case cut/use"));
        let wrong = check.replace("Agent", "Agent pays-twice");
        sandbox.finds("paid-twice", &format!("{wrong} --case lost/use --html page.html"));
        assert!(sandbox.text("page.html").contains("CONSUME on channel 1"));
    });
}

#[test]
fn a_key_stays_hidden_on_a_channel_that_has_inherited_its_selection_and_a_fault_keeps_to_its_channel() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create default --open --channels 4 --profile t0");
    let _daemon = sandbox.serve("");
    let esf = sandbox.ok(&format!("vsrm issue cid:a --key {KEY} --play | vsrm convert - --hex")).out;
    let esf = esf.trim();
    let script = format!(
        "0070000001\n#> 01A40400 F053524D45534601\n0170000001\n9230000008 {{new}}\n82300000{:02X}{esf}\n#= 61 ??",
        esf.len() / 2
    );
    sandbox.write("s.apdu", script);
    sandbox.ok("vsrm script -q s.apdu --connect home/vsrm.sock --trace t");
    assert!(!sandbox.text("t").contains(KEY));

    let select = "A4040008F053524D45534601";
    let fetch = "#= * 84 08 F053524D45534601 85 12 01 00";
    sandbox.ok("vsrm lab fault --truncate 3 --header '00 A4'");
    sandbox.write(
        "s.apdu",
        format!("0070000001\n01{select}\n00{select}\n01C0000020\n{fetch} * 9000\n00C0000020\n#= 6F1E84"),
    );
    sandbox.ok("vsrm script s.apdu");
}
