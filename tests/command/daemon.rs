//! The daemon and its agents, which race and are killed.

use std::io::Read;
use std::process::Stdio;
use std::sync::mpsc::channel;

use srm_client::transport::Socket;
use srm_client::{Action, Address, Agent, Options};

use crate::folder::{Folder, Running};

#[test]
fn the_demo_runs() {
    assert_eq!(Folder::new().ok("demo --json").json()["plays"], 3);
}

#[test]
fn the_lab_controls_a_served_card_and_a_second_daemon_is_refused() {
    let folder = Folder::new();
    folder.install_count(5);
    let _daemon = folder.serve("--trace run.trace");
    folder.exits(1, "serve");
    folder.ok("lab snapshot full");
    folder.ok("lab eject");
    folder.exits(1, "use cid:song");
    folder.ok("lab insert");
    folder.ok("lab tear --after-write 1");
    folder.ok("use cid:song");
    assert_eq!(folder.remaining(), 4);
    folder.ok("check trace run.trace");
    folder.ok("lab restore full");
    assert_eq!(folder.remaining(), 5);
}

#[test]
fn racing_agents_get_as_many_plays_as_there_are_with_a_daemon_and_without() {
    for is_served in [true, false] {
        let folder = Folder::new();
        folder.install_count(5);
        let _daemon = is_served.then(|| folder.serve(""));
        let start =
            |_| folder.command("use cid:song --wait 2m").stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let agents: Vec<_> = (0..8).map(start).collect();
        let mut codes: Vec<_> =
            agents.into_iter().map(|agent| agent.unwrap().wait().unwrap().code()).collect();
        codes.sort_unstable();
        assert_eq!(codes, [0, 0, 0, 0, 0, 3, 3, 3].map(Some));
    }
}

#[test]
fn a_daemon_killed_under_load_loses_no_acknowledged_charge() {
    let folder = Folder::new();
    let workers = 4;
    let mut left = 100_000;
    let home = srm_lab::Home::new(folder.path("home"));
    folder.install_count(left);
    for round in 1..=5 {
        let daemon = folder.serve("");
        let (sender, grants) = channel();
        for _ in 0..workers {
            let mut agent = Agent::new(home.device("default").unwrap(), Options::default()).unwrap();
            let sender = sender.clone();
            agent.connect(Socket::new(Address::Unix(home.socket()), None)).unwrap();
            std::thread::spawn(move || {
                while agent.consume(&"cid:song".into(), Action::Play, 0).is_ok() && sender.send(()).is_ok() {}
            });
        }
        drop(sender);
        let before = grants.iter().take(round * 97).count();
        assert_eq!(before, round * 97);
        drop(daemon);
        let acknowledged = (before + grants.iter().count()) as u64;
        let charged = left - folder.remaining();
        // Each worker may have had one use charged whose answer never came.
        assert!(
            (acknowledged..=acknowledged + workers).contains(&charged),
            "{acknowledged} acknowledged, {charged} charged"
        );
        left -= charged;
    }
}

#[test]
fn a_live_player_keeps_its_lock_and_a_killed_one_loses_it() {
    let folder = Folder::new();
    // More than a pipe holds, so that the player waits in the middle of its use.
    std::fs::write(folder.path("song"), vec![7; 4 << 20]).unwrap();
    folder.ok("dcf pack song --cid cid:song -o song.odf");
    folder.ok("issue cid:song --play --count 5 --accumulated 1h -o song.xml");
    folder.ok("install song.xml");
    let _daemon = folder.serve("");

    let mut player = Running(folder.command("play song.odf -o -").stdout(Stdio::piped()).spawn().unwrap());
    let mut first = [0];
    player.0.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    assert_eq!(first, [7]);
    assert_eq!(folder.ok("list --json").json()["rights"][0]["locked"], true);
    folder.exits(1, "use cid:song --wait 0");

    drop(player);
    assert_eq!(folder.remaining(), 4);
}

/// Any user can reach a port on loopback, so the port alone must give nothing. The handshake is as the manual has it.
#[cfg(windows)]
#[test]
fn the_port_of_a_local_socket_answers_only_those_who_have_read_its_file() {
    use std::io::Write;
    use std::net::TcpStream;

    let folder = Folder::new();
    let _daemon = folder.serve("--memory");
    for name in ["home/control.sock", "home/vsrm.sock"] {
        let text = std::fs::read_to_string(folder.path(name)).unwrap();
        let ["vsrm-socket 1", port, client, listener] = text.lines().collect::<Vec<_>>()[..] else {
            panic!()
        };
        let connect = || TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        let _silent: Vec<_> = (0..300).map(|_| connect()).collect();

        for wrong in [vec![0; 16], hex::decode(listener).unwrap()] {
            let mut stranger = connect();
            stranger.write_all(&wrong).unwrap();
            assert!(!matches!(stranger.read(&mut [0]), Ok(1)));
        }
        let mut owner = connect();
        for byte in hex::decode(client).unwrap() {
            owner.write_all(&[byte]).unwrap();
        }
        let mut answer = [0; 16];
        owner.read_exact(&mut answer).unwrap();
        assert_eq!(hex::encode(answer), listener);
    }
    folder.ok("lab eject");
}

#[test]
fn the_socket_file_of_a_daemon_that_was_killed_on_windows_is_replaced_and_no_other_file_is() {
    let folder = Folder::new();
    folder.ok("card list");
    std::fs::create_dir_all(folder.path("home")).unwrap();
    let socket = folder.path("home/vsrm.sock");
    std::fs::write(&socket, "my notes").unwrap();
    folder.exits(1, "serve --memory");
    assert_eq!(std::fs::read(&socket).unwrap(), b"my notes");

    let secret = "00".repeat(16);
    std::fs::write(&socket, format!("vsrm-socket 1\n9\n{secret}\n{secret}\n")).unwrap();
    let _daemon = folder.serve("--memory");
    folder.ok("lab eject");
}
