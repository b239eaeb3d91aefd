//! Real processes, killed with SIGKILL.

use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use srm_core::Random;

use crate::sandbox::*;

#[test]
fn rights_survive_the_daemon_or_the_agent_being_killed_in_mid_move() {
    let sandbox = Sandbox::new();
    let mut random = Random::insecure_seeded(5);
    let mut interrupted = 0;
    let home = srm_lab::Home::new(sandbox.path("home"));
    sandbox.ok("vsrm card create default --open");
    sandbox.install_count(5, "");
    sandbox.ok(&format!("vsrm use {SONG}"));
    let mut daemon = sandbox.serve("");
    let device = home.device("default").unwrap();
    for round in 0..60 {
        let to = if sandbox.remaining("")[0].0 == "card" { "device" } else { "card" };
        let mut agent = sandbox
            .command(&format!("exec vsrm move counted --to {to}"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        // The kill comes at a seeded moment after the move has shown up in the journal.
        while device.pending().unwrap().is_empty() && agent.try_wait().unwrap().is_none() {}
        let moment = Instant::now() + Duration::from_micros(u64::from(random.array::<1>()[0]).pow(2) / 32);
        while Instant::now() < moment {}
        if round % 2 == 0 {
            drop((agent.kill(), agent.wait()));
        } else {
            daemon.stop(Signal::KILL);
            agent.wait().unwrap();
            daemon = sandbox.serve("");
        }
        interrupted += device.pending().unwrap().len();
        let on_device = device.holdings().unwrap().iter().filter(|holding| !holding.moving).count();
        let on_card = home
            .card("default")
            .unwrap()
            .entries()
            .unwrap()
            .iter()
            .filter(|entry| entry.hold == srm_core::reply::Hold::Free)
            .count();
        assert!(on_device + on_card <= 1, "round {round}: usable in two places");
        assert_eq!(
            sandbox.remaining("").into_iter().map(|(_, left)| left).collect::<Vec<_>>(),
            [4],
            "round {round}"
        );
    }
    assert!(interrupted > 0, "no kill landed inside a move");
}

#[test]
fn a_killed_player_holds_its_lock_only_until_the_next_connection() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("head -c 4000000 /dev/zero > plain; vsrm dcf pack plain --cid {SONG} -o song.odf; vsrm issue {SONG} --play --count 5 --accumulated 1h | vsrm install -"));
    // It blocks on its output, with the lock held.
    let mut player = sandbox.command("exec vsrm play song.odf -o -").stdout(Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(player.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    sandbox.fails(1, "locked", &format!("vsrm use {SONG} --wait 0s"));
    drop((player.kill(), player.wait()));
    assert_eq!(
        sandbox.answer(0, "vsrm device create other; vsrm list --device other")["rights"][0]["locked"],
        true
    );
    assert_eq!(sandbox.remaining(""), [("card".into(), 4)]);
}
