//! The C library, installed as a user would and used from C.

use crate::sandbox::*;

const CC: &str = "cc -g -Wall -Wextra -Werror";
const VALGRIND: &str = "valgrind --quiet --error-exitcode=99 --leak-check=full";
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
    sandbox.ok(&format!("{VALGRIND} ./api")).says("all is well");
    sandbox.ok("vsrm list").says("2 of 5 plays left, 0 s of 1 min left");
    sandbox.ok("readelf -d api").says("[libvsrm.so.0]");
    sandbox.ok("c++ -Wall -Werror -fsyntax-only -x c++ usr/include/vsrm.h");
}

#[test]
fn the_example_agent_passes_every_case_when_linked_statically() {
    let sandbox = installed();
    sandbox.ok(&format!("{CC} -s \"$ROOT\"/srm-ffi/examples/agent.c -o agent -Wl,--gc-sections -I usr/include usr/lib/libvsrm.a -lpthread -ldl -lm"));
    sandbox.ok("vsrm check agent --exec ./agent").says(" 0 failed, 0 skipped");
    sandbox.ok(&format!("{CC} \"$ROOT\"/srm-ffi/examples/agent.c -o agent {SHARED}"));
    // Rust keeps a handle of the main thread until the process ends.
    sandbox.write(
        "rust.supp",
        "{\nmain thread\nMemcheck:Leak\nmatch-leak-kinds: possible\n...\nfun:*init_current*\n}\n",
    );
    let agent = format!("{VALGRIND} --suppressions=rust.supp ./agent");
    sandbox
        .ok(&format!("vsrm check agent --open --timeout 5m --case basic/use --exec '{agent}'"))
        .says("1 passed");
}

#[test]
fn the_library_has_neither_the_daemon_nor_the_lab() {
    let tree =
        Sandbox::new().ok("cd \"$ROOT\"; cargo tree --offline -p srm-ffi -e normal").says("srm-client").out;
    assert!(!tree.contains("srm-daemon"));
    assert!(!tree.contains("srm-lab"));
}
