//! Simulators of vpcd's protocol as attached cards, with no pcscd between.

use crate::sandbox::*;

const CHALLENGE: &str = "printf 'reset\\n0084000008\\n#= {:8} 9000' | vsrm script -q";

/// Debian's vicc does not find its own package, and asks for Cryptodome under its older name.
pub(crate) fn vicc(sandbox: &Sandbox, flags: &str, word: &str) -> Process {
    sandbox.ok("ln -sfn /usr/lib/python3/dist-packages/Cryptodome Crypto");
    // One that listens looks up its own address by a route. This one leads nowhere but to the test's namespace.
    sandbox.ok("ip route replace default dev lo");
    let path = "PYTHONPATH=$PWD:/usr/lib/python3/site-packages/virtualsmartcard";
    let line = format!("env {path} sh -c 'echo started; exec /usr/bin/python3 /usr/bin/vicc {flags}'");
    sandbox.start(&line, word).0
}

/// Waits for the daemon to say that its card is in, or out.
fn wait_for_card(sandbox: &Sandbox, is_in: bool) {
    use srm_client::transport::{Socket, Watch};
    let mut watch = Socket::new(srm_client::Address::Unix(sandbox.path("home/vsrm.sock")), None);
    let mut token = watch.token(None).unwrap();
    for _ in 0..30 {
        if (token != 0) == is_in {
            return;
        }
        token = watch.token(Some(token)).unwrap();
    }
    panic!("the card does not come or go");
}

#[test]
fn vicc_may_dial_or_listen_and_may_leave_and_come_back() {
    in_namespaces(|| {
        for (ours, theirs) in [("--vpcd-listen", ""), ("--vpcd", "--reversed")] {
            let sandbox = Sandbox::new();
            sandbox.ok(&format!("vsrm card attach default {ours}"));
            let _daemon = sandbox.serve("--trace t");
            for _ in 0..2 {
                let card = vicc(&sandbox, theirs, "started");
                wait_for_card(&sandbox, true);
                sandbox.ok(CHALLENGE);
                sandbox.exits(1, &format!("vsrm lab tear --after-apdu 1; {CHALLENGE}")).says("lost power");
                sandbox.ok(CHALLENGE);
                drop(card);
                wait_for_card(&sandbox, false);
            }
            sandbox.ok("vsrm trace t").shows("GET CHALLENGE").shows("after-apdu-1");
        }
    });
}

#[test]
fn a_simulator_at_connect_is_refused_with_the_right_flag() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let card = vicc(&sandbox, "--reversed -vvv", "Waiting for vpcd");
        sandbox.exits(1, "vsrm card attach sim --connect 35963").shows("--vpcd");
        assert!(!sandbox.ok("vsrm card list").out.contains("sim"));
        drop(card);
        sandbox.refuses("vsrm card attach sim --vpcd --connect 1");
    });
}

#[test]
fn the_card_suite_passes_on_a_card_that_is_reached_as_a_simulator() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _far = sandbox.serve("--home far --memory --open --vpcd-listen");
        sandbox.ok("vsrm card attach default --vpcd");
        assert_eq!(
            sandbox.passed_and_skipped(
                0,
                "vsrm check card --case install --case chaining --case extended --case large-esf"
            ),
            [4, 0]
        );
    });
}
