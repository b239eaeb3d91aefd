//! A verdict on a reader driver: the example in C with its planted bugs, and what a trace shows of the link.

use serde_json::Value;

use crate::ccid_hosts::*;
use crate::sandbox::*;
use crate::wireshark::dissected;

const CHECK: &str =
    "vsrm check agent --json --open --session --serial line --kill true --exec './agent line'";

fn with_example() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("cp \"$ROOT\"/examples/serial/*.[ch] .");
    sandbox
}

#[test]
fn the_example_driver_passes_the_link_and_the_quick_cases() {
    let sandbox = with_example();
    sandbox.ok("cc -std=c11 -Wall -Wextra -Werror -O1 *.c -o agent");
    assert_eq!(sandbox.ok(&format!("{CHECK} --case link --require link")).json()["passed"], 14);
    let quick = sandbox.ok(&format!("{CHECK} --quick")).json();
    assert!((30..=60).contains(&quick["cases"].as_array().unwrap().len()), "{quick}");
}

#[test]
fn each_planted_driver_bug_breaks_its_rule() {
    let table = std::fs::read_to_string(format!("{ROOT}/tests/serial-bugs.tsv")).unwrap();
    for row in table.lines().skip(1) {
        let [bug, file, right, wrong, rule, case] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let sandbox = with_example();
        assert_eq!(sandbox.text(file).matches(right).count(), 1, "{bug}");
        sandbox.write(file, sandbox.text(file).replace(right, wrong));
        sandbox.ok("cc -w *.c -o agent");
        let verdict = sandbox.exits(1, &format!("{CHECK} --case {case}")).json();
        assert_eq!(verdict["cases"][0]["findings"][0]["rule"], rule, "{bug}: {verdict}");
    }
}

#[test]
fn a_trace_has_the_frames_under_their_apdu_and_no_answer_that_never_arrived() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --serial line --trace t");
    sandbox.ok("vsrm lab fault --lose-block --header '00 84'");
    let mut host = SerialHost::open(&sandbox);
    host.call(POWER_ON, &[]);
    host.call(TRANSFER, &block(0x20, &SELECT[..4]));
    host.call(TRANSFER, &block(0x40, &SELECT[4..]));
    host.call(TRANSFER, &block(0x90, &[]));
    host.call(TRANSFER, &block(0x40, CHALLENGE));
    host.call(TRANSFER, &block(0x00, CHALLENGE));
    host.call(POWER_ON, &[]);

    let trace = sandbox.ok("vsrm trace t --json").json();
    let rows = trace["exchanges"].as_array().unwrap();
    let outline =
        |row: &Value| format!("{} {} {}", row["command"], row["ok"], row["frames"].as_array().unwrap().len());
    let expected = [
        r#""RESET" true 2"#,
        r#""SELECT" true 6"#,
        r#""LINK" false 2"#,
        r#""GET CHALLENGE" false 2"#,
        r#""RESET" true 2"#,
    ];
    assert_eq!(rows.iter().map(outline).collect::<Vec<_>>(), expected);
    assert_eq!(rows[3]["status"], Value::Null);
    let refusal = rows[2]["frames"][0]["refusal"].as_str().unwrap();

    sandbox.ok("vsrm trace t").says("I(0, more) with 4 bytes").shows(refusal);
    sandbox.ok("vsrm trace t --html t.html; cat t.html").says("I(0, more) with 4 bytes").shows(refusal);
    assert_eq!(dissected(&sandbox, "-Y vsrm.frame_refused -T fields -e vsrm.frame_refused").trim(), refusal);
    assert!(dissected(&sandbox, "-Y 'vsrm.ins == 0xa4' -T fields -e vsrm.frame").contains("I(0, more)"));
    assert!(!dissected(&sandbox, "-V").contains("Malformed"));
    assert_eq!(
        sandbox.ok("vsrm check trace t --json").json()["cases"][0]["findings"][0]["rule"],
        "invalid-frame"
    );
    assert_eq!(sandbox.run("vsrm trace replay t --fresh --json").json()["records"], 5);
}

#[test]
fn a_chain_that_was_broken_off_keeps_its_place_and_has_not_run() {
    let sandbox = Sandbox::new();
    sandbox.ok("printf '90 30 00 00 02 01 02\\n01 30 00 00 06 01\\nreset' | vsrm script --fresh --trace t");
    let trace = sandbox.ok("vsrm trace t --json").json();
    let is_chain = |row: &&Value| row["apdus"][0][0].as_str().unwrap().starts_with("90");
    let first = trace["exchanges"].as_array().unwrap().iter().find(|row| row["command"] != "RESET").unwrap();
    assert!(is_chain(&first) && first["ok"] == false, "{trace}");
}

#[test]
fn a_reader_that_sees_no_card_says_how_far_its_host_came() {
    let hosts = [
        ("true", "no host has opened"),
        ("printf noise >&5", "no sound frame"),
        (r"printf '\3\6\143\0\0\0\0\0\0\0\0\0\146' >&5", "never asked for the slot's status"),
    ];
    for (does, said) in hosts {
        let sandbox = Sandbox::new();
        sandbox.write(
            "host",
            format!("{} {does}; exec cat >/dev/null", if does == "true" { "" } else { "exec 5<>line;" }),
        );
        let flags = "--open --session --serial line --timeout 4s --case basic/use";
        sandbox.exits(1, &format!("vsrm check agent {flags} --exec 'sh host'")).says(said);
    }
}

#[test]
fn a_pin_that_a_driver_sends_in_place_of_a_header_stays_out_of_the_trace() {
    let sandbox = Sandbox::new();
    let _daemon = sandbox.serve("--memory --open --usbip ip.sock --trace t");
    let mut host = UsbHost::powered(&sandbox);
    for verify in [&b"\x00\x20\x00\x80\x044711"[..], b"\x00\x20\x00\x80\x0847114711"] {
        host.send_message(verify);
    }
    host.call(POWER_ON, &[]);
    let trace = sandbox.text("t");
    assert!(trace.contains("refusal") && !trace.contains(&hex::encode("4711")), "{trace}");
}

#[test]
fn the_group_link_is_skipped_for_an_agent_that_only_polls_the_line() {
    let sandbox = with_example();
    sandbox.ok("cc *.c -o agent");
    sandbox.write("both", "sleep 600 | ./agent line session & exec vsrm agent session");
    let check =
        "vsrm check agent --json --open --session --serial line --exec 'sh both' --case link/t1/corrupt-data";
    assert_eq!(sandbox.exits(1, check).json()["skipped"], 1);
}

/// A driver that takes the first block of a chained answer for the whole, sends `argv[1]` SELECTs, and never resets.
const UNCHAINED_DRIVER: &str = r#"
import functools, operator, os, select, sys
line = os.open("line", os.O_RDWR | os.O_NOCTTY)
def with_lrc(data): return data + bytes([functools.reduce(operator.xor, data)])
def take_frame():
    head = b"".join(os.read(line, 1) for _ in range(12))
    for _ in range(head[3] + 1): os.read(line, 1)
def call(kind, data=b""):
    os.write(line, with_lrc(bytes([3, 6, kind, len(data)]) + bytes(8) + data))
    take_frame()  # The echo.
    take_frame()
while True:
    while not select.select([0], [], [], 0.1)[0]: call(0x65)
    if not os.read(0, 65536): break
    call(0x62)
    for _ in range(int(sys.argv[1])): call(0x6F, with_lrc(bytes.fromhex("00000E 00A4040008F053524D4553460100")))
    print('{"exit": 1, "output": ""}', flush=True)
"#;

#[test]
fn a_driver_that_stops_in_the_middle_of_an_answer_has_its_frames_in_the_verdict() {
    for (selects, rules) in [(1, &["gave-up"][..]), (2, &["gave-up", "invalid-frame"])] {
        let sandbox = Sandbox::new();
        sandbox.write("driver.py", UNCHAINED_DRIVER);
        let flags = "--json --open --session --serial line --case basic/use --trace t";
        let check = format!("vsrm check agent {flags} --exec 'python3 driver.py {selects}'");
        let verdict = sandbox.exits(1, &check).json();
        let findings = verdict["cases"][0]["findings"].as_array().unwrap();
        assert_eq!(findings.iter().map(|finding| &finding["rule"]).collect::<Vec<_>>(), rules, "{verdict}");

        let select = &sandbox.ok("vsrm trace t --json").json()["exchanges"][1];
        assert_eq!(select["status"], Value::Null, "{select}");
        assert_eq!(select["frames"].as_array().unwrap().len(), 2 * selects, "{select}");
    }
}
