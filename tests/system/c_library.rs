//! The C library, installed as a user would and used from C.

use crate::sandbox::*;

const CC: &str = "cc -pthread -g -Wall -Wextra -Werror";
const VALGRIND: &str = "valgrind --quiet --error-exitcode=99 --leak-check=full --errors-for-leak-kinds=definite --show-leak-kinds=definite";
const SHARED: &str =
    "$(PKG_CONFIG_PATH=usr/lib/pkgconfig pkg-config --cflags --libs vsrm) -Wl,-rpath,$PWD/usr/lib";

fn installed() -> Sandbox {
    let sandbox = Sandbox::new();
    let built = std::path::Path::new(VSRM).with_file_name("deps");
    sandbox.ok(&format!("BUILT='{}' \"$ROOT\"/srm-ffi/install usr", built.display()));
    sandbox
}

#[test]
fn every_function_works_and_runs_clean_under_valgrind() {
    let sandbox = installed();
    sandbox.ok(&format!(
        "vsrm issue cid:a --id once --key {KEY} --play --count 1 --accumulated 1m --individual IMSI:1 -o once.xml
         vsrm issue cid:a --id song --play --count 5 --accumulated 1m --protect -o song.ro
         echo la la di da > song; vsrm dcf pack song --cid cid:a -o song.odf
         {CC} \"$ROOT\"/srm-ffi/tests/api.c -o api {SHARED}"
    ));
    let _daemon = sandbox.serve("");
    sandbox.ok(&format!("{VALGRIND} ./api")).shows("all is well");
    sandbox.leaves("2 0s", "vsrm list");
    sandbox.ok("readelf -d api").shows("[libvsrm.so.0]");
    sandbox.ok("c++ -Wall -Werror -fsyntax-only -x c++ usr/include/vsrm.h");
}

#[test]
fn the_example_agent_passes_when_linked_statically() {
    let sandbox = installed();
    sandbox.ok(&format!("{CC} -s \"$ROOT\"/srm-ffi/examples/agent.c -o agent -Wl,--gc-sections -I usr/include usr/lib/libvsrm.a -lpthread -ldl -lm"));
    sandbox.passes_all("vsrm check agent --exec ./agent --skip given --skip long --histories 8");
    sandbox.ok(&format!("{CC} \"$ROOT\"/srm-ffi/examples/agent.c -o agent {SHARED}"));
    let agent = format!("{VALGRIND} ./agent");
    assert_eq!(
        sandbox.passed_and_skipped(
            0,
            &format!("vsrm check agent --open --timeout 5m --case basic/use --exec '{agent}'")
        ),
        [1, 0]
    );
}

#[test]
fn the_library_has_neither_the_daemon_nor_the_lab() {
    let tree =
        Sandbox::new().ok("cd \"$ROOT\"; cargo tree --offline -p srm-ffi -e normal").shows("srm-client").out;
    assert!(!tree.contains("srm-daemon"));
    assert!(!tree.contains("srm-lab"));
}

#[test]
fn a_program_can_fork_close_the_store_lose_its_card_and_cancel() {
    let sandbox = installed();
    sandbox.ok(&format!(
        "\"$ROOT\"/srm-ffi/tests/host-setup; {CC} \"$ROOT\"/srm-ffi/tests/host.c -o host {SHARED}"
    ));
    let _daemon = sandbox.serve("");
    sandbox.ok(&format!("{VALGRIND} --fair-sched=yes ./host")).shows("all is well");
}

#[test]
fn on_a_full_disk_unlimited_rights_play_and_a_finish_tells_what_it_charged() {
    in_namespaces(|| {
        let sandbox = installed();
        sandbox.ok(&format!(
            "vsrm issue cid:timed --play --accumulated 50s | vsrm install - --to device
             vsrm issue cid:counted --play --count 3 | vsrm install - --to device
             vsrm issue cid:free --play | vsrm install - --to device
             {CC} \"$ROOT\"/srm-ffi/tests/full_disk.c -o full_disk {SHARED}
             mkdir small; mount -t tmpfs -o size=2m none small; trap 'umount small' EXIT
             cp -r home/devices/* small; ./full_disk"
        ));
    });
}

#[cfg(feature = "pcsc")]
#[test]
fn c_and_python_reach_a_card_in_a_reader() {
    use crate::pcsc::{OWN, pcscd, wait};

    in_namespaces(|| {
        let sandbox = installed();
        sandbox.install_count(5, "");
        let _daemon = sandbox.serve("");
        let _service = pcscd(&sandbox, 1, "");
        wait(&sandbox, OWN, "");
        let module = std::path::Path::new(VSRM).with_file_name("deps/lib_vsrm.so");
        sandbox.ok(&format!(
            "export PKG_CONFIG_PATH=usr/lib/pkgconfig
             {CC} \"$ROOT\"/srm-ffi/tests/reader.c -o reader $(pkg-config --cflags --static --libs vsrm | sed 's/-lvsrm/-l:libvsrm.a/')
             cp -r \"$ROOT\"/srm-python/python/vsrm .; rm -f vsrm/*.so; cp '{}' vsrm/_vsrm.so",
            module.display()
        ));
        sandbox.ok("./reader vsrm");
        sandbox.exits(1, "./reader 'no such reader'");
        sandbox.write(
            "play.py",
            "import vsrm\nagent = vsrm.Agent(vsrm.Device('home/devices/default.db'))\n\
             agent.connect_reader('vsrm')\nagent.consume('cid:song@example.com')\n",
        );
        sandbox.ok("python3 play.py");
        assert_eq!(sandbox.remaining("")[0].1, 3);
    });
}

#[test]
fn the_static_library_exports_only_its_own_symbols() {
    let sandbox = installed();
    let symbols =
        sandbox.ok("nm -g --defined-only --format=just-symbols usr/lib/libvsrm.a").shows("vsrm_convert").out;
    assert_eq!(symbols.lines().filter(|name| !name.starts_with("vsrm_")).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_example_player_lists_seeks_pauses_and_outlasts_a_pulled_card() {
    let sandbox = installed();
    sandbox.ok(&format!(
        "{CC} \"$ROOT\"/srm-ffi/examples/player.c -o player {SHARED} $(pkg-config --cflags --libs libavformat libavcodec libavutil)
         for kind in mp3 ogg; do
             ffmpeg -v error -f lavfi -i sine=duration=600:sample_rate=8000 tone.$kind
             vsrm dcf pack tone.$kind --cid cid:$kind --header Content-Name:Tone -o $kind.odf
         done
         vsrm dcf pack tone.mp3 --cid cid:new --url http://ri.example/ -o new.odf
         vsrm issue cid:mp3 --id mp3 --play --accumulated 2h | vsrm install -
         vsrm issue cid:ogg --id ogg --play --count 2 --until 2099-01-01 | vsrm install - --to device"
    ));
    let _daemon = sandbox.serve("");
    let player = "./player home/devices/default.db home/vsrm.sock";
    let list = format!("{player} list mp3.odf ogg.odf new.odf");
    let checked = format!("{VALGRIND} --fair-sched=yes {player}");
    assert_eq!(
        sandbox.ok(&list).out,
        "Tone: playable, 7200 s left\nTone: playable, 2 plays left, until 2099-01-01\n\
         cid:new: no-rights, get rights at http://ri.example/\n"
    );

    let (mut mp3, _) = sandbox.start(&format!("{checked} play mp3.odf"), "mp3, 600.");
    mp3.wait_for("playing at 0.0");
    mp3.answer("seek 300.5", "playing at 300.");
    mp3.answer("pause", "paused");
    mp3.answer("resume", "playing at 3");
    sandbox.ok("vsrm lab eject");
    mp3.wait_for("insert the card (card-absent)");
    sandbox.ok(&list).shows("Tone: card-absent\nTone: playable");
    let (mut ogg, _) = sandbox.start(&format!("{checked} play ogg.odf"), "ogg, 600.0 s long");
    ogg.answer("seek 599", "charged");
    assert_eq!(ogg.exit_code(), Some(0));
    sandbox.ok("vsrm lab insert");
    mp3.wait_for("the card is back");
    let charged: u64 = mp3.answer("quit", "charged").split(' ').nth(1).unwrap().parse().unwrap();
    assert_eq!(mp3.exit_code(), Some(0));
    sandbox.ok(&list).shows(&format!("playable, {} s left\nTone: playable, 1 plays left", 7200 - charged));
}

#[test]
fn the_example_player_plays_a_list_on_a_slow_card_from_the_subscription() {
    let sandbox = installed();
    sandbox.ok(&format!(
        "{CC} \"$ROOT\"/srm-ffi/examples/player.c -o player {SHARED} $(pkg-config --cflags --libs libavformat libavcodec libavutil)
         ffmpeg -v error -f lavfi -i sine=duration=1.5:sample_rate=8000 tone.ogg
         vsrm issue cid:album --id subscription --play --accumulated 1h --until 2099-01-01 | vsrm install -
         vsrm issue cid:album --id bought --play --count 3 | vsrm install -
         vsrm dcf pack tone.ogg --cid cid:album -o track.odf"
    ));
    let _daemon = sandbox.serve("");
    sandbox.ok("vsrm lab fault --delay 300ms --command update");
    let player = "./player home/devices/default.db home/vsrm.sock";
    let played = sandbox.ok(&format!("{player} play track.odf track.odf track.odf track.odf </dev/null")).out;
    let charges = played.lines().filter_map(|line| line.strip_prefix("charged ")?.strip_suffix(" s"));
    let charges: Vec<u64> = charges.map(|seconds| seconds.parse().unwrap()).collect();
    assert_eq!(charges.len(), 4, "{played}");
    let left = 3600 - charges.iter().sum::<u64>();
    sandbox.ok(&format!("{player} list track.odf")).shows(&format!("playable, {left} s left"));
    assert_eq!(sandbox.ok("vsrm list --json").json().to_string().matches("\"remaining\":3").count(), 1);
}
