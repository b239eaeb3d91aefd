//! `vsrm check` on right and wrong peers. Those in `tests/peers` are model-written from the manual alone.

use rustix::process::Signal;
use serde_json::Value;

use crate::sandbox::*;

const PYTHON: &str = "/usr/bin/python3 -X pycache_prefix=$ROOT/target/tmp/pycache";

fn table(name: &str) -> Vec<[String; 3]> {
    let text = std::fs::read_to_string(format!("{ROOT}/tests/peers/{name}")).unwrap();
    let row = |line: &str| line.split('\t').map(String::from).collect::<Vec<_>>().try_into().unwrap();
    text.lines().skip(1).map(row).collect()
}

fn findings(verdict: &Value) -> Vec<&Value> {
    verdict["cases"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|case| case["findings"].as_array().unwrap())
        .collect()
}

fn breaks(verdict: &Value, rule: &str) -> bool {
    findings(verdict).iter().any(|finding| finding["rule"] == rule && finding["advice"] == false)
}

#[track_caller]
fn passes(sandbox: &Sandbox, words: &str, at_least: u64, most_skipped: u64) {
    let verdict = sandbox.run(&format!("vsrm check {words} --json")).json();
    assert_eq!(findings(&verdict), [&Value::Null; 0], "{words}");
    assert!(verdict["passed"].as_u64().unwrap() >= at_least, "{words}: {}", verdict["passed"]);
    assert!(verdict["skipped"].as_u64().unwrap() <= most_skipped, "{words}: {}", verdict["skipped"]);
}

fn peer(behaviour: &str) -> String {
    format!("--exec \"{PYTHON} $ROOT/tests/peers/agent.py {behaviour}\"")
}

#[test]
fn our_agent_passes_every_case() {
    passes(&Sandbox::new(), "agent --exec 'vsrm agent'", 800, 0);
}

#[test]
fn our_agent_passes_when_it_meters_on_open_cards() {
    passes(&Sandbox::new(), "agent --open --session --exec 'vsrm agent --metered'", 650, 0);
}

/// Each style gets the groups in which it differs most. With `VSRM_EVERY_CASE` set, each gets all.
fn draws_no_finding(behaviour: &str, flags: &str, groups: &str) {
    let groups = if std::env::var_os("VSRM_EVERY_CASE").is_some() { "" } else { groups };
    let cases: String = groups.split_whitespace().map(|group| format!(" --case {group}")).collect();
    passes(&Sandbox::new(), &format!("agent --session {flags} {}{cases}", peer(behaviour)), 20, 0);
}

#[test]
fn right_agents_that_consume_draw_no_finding() {
    draws_no_finding(
        "consume-retry",
        "--open",
        "basic choice moves others t0 lost overtaken delayed taken history cards lengths wire convert",
    );
    draws_no_finding("consume-give-up", "", "trust cut/give");
}

#[test]
fn right_agents_that_lock_draw_no_finding() {
    draws_no_finding(
        "lock-give-up",
        "--open",
        "constraints others cut/use cut/take recovery/use swap open-moves",
    );
    draws_no_finding("lock-retry", "--open", "bounce/use lost/use refused/use delayed/use");
    draws_no_finding("lock-in-halves", "", "lost/use forged");
}

#[test]
fn right_agents_that_borrow_rights_or_keep_their_connection_draw_no_finding() {
    draws_no_finding("borrowing", "--open", "basic choice others cut/use history");
    draws_no_finding("keeps-connection", "", "basic swap bounce/use");
}

#[test]
fn right_agents_that_give_up_on_an_answer_or_poll_the_card_are_judged_and_draw_no_finding() {
    draws_no_finding("impatient", "--open", "late basic");
    draws_no_finding("polling", "--open", "cut/use lost kill/take recovery/give");
    draws_no_finding("polling-in-line", "", "bounce/use lost/take lost/give");
}

#[test]
fn a_poll_that_happens_to_come_twice_in_the_same_place_leaves_no_case_skipped() {
    // The second group has a T=0 card, where the poll brings a GET RESPONSE with it.
    for (group, cases) in [("lost/use", 3), ("lost/long-use", 8)] {
        let words = format!("agent --session --open --jobs 1 {} --case {group}", peer("polling-at-first"));
        passes(&Sandbox::new(), &words, cases, 0);
    }
}

/// The failed cases of a run on open cards.
fn failures(sandbox: &Sandbox, behaviour: &str, flags: &str) -> Vec<Value> {
    let verdict =
        sandbox.run(&format!("vsrm check agent --open --session {} {flags} --json", peer(behaviour))).json();
    verdict["cases"].as_array().unwrap().iter().filter(|case| case["outcome"] == "failed").cloned().collect()
}

#[test]
fn a_failure_keeps_only_the_variation_that_it_needs_and_the_seed_draws_others() {
    let sandbox = Sandbox::new();
    let run =
        |flags: &str| failures(&sandbox, "needs-confirm", &format!("--case constraints --jobs 1 {flags}"));
    let names = |cases: &[Value]| cases.iter().map(|case| case["name"].clone()).collect::<Vec<_>>();
    let failed = run("");
    assert_eq!(failed[0]["variations"], serde_json::json!(["the card lacks CONFIRM"]));
    assert_eq!(names(&run("")), names(&failed));
    assert_ne!(names(&run("--seed 1")), names(&failed));
    assert_eq!(run("--without cards").len(), 0);
}

#[test]
fn a_finding_shows_earlier_refusals_and_the_wire_and_its_fix_follows_what_happened() {
    let sandbox = Sandbox::new();
    let finding =
        |behaviour, case| failures(&sandbox, behaviour, &format!("--case {case}"))[0]["findings"][0].clone();
    let clues = finding("needs-confirm", "cards/from-no-confirm")["clues"].to_string();
    assert!(clues.contains("CONFIRM was refused with 6D 00") && clues.contains("> 80 58 00 00"), "{clues}");
    let refused = finding("zeros-after-refusal", "refused/use/consume-1");
    assert_eq!(refused["rule"], "not-paid");
    assert!(refused["fix"].as_str().unwrap().contains("65 81"), "{refused}");
    let lost = finding("retries-with-new-id", "lost/use/consume-1");
    assert_eq!(lost["fix"], lost["remedy"]);
}

#[test]
fn the_vectors_are_well_formed_and_another_converter_gives_their_esfs() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm generate vectors -o out; xmllint --noout out/*.xml");
    let index: Value = serde_json::from_slice(&sandbox.read("out/conversions.json")).unwrap();
    let written = index["conversions"].as_array().unwrap().iter().filter(|row| row["may_refuse"] == false);
    for row in written.step_by(7) {
        let [document, esf] = ["document", "esf"].map(|field| row[field].as_str().unwrap());
        let rek = row["rek"].as_str().unwrap_or("-");
        let line = format!(
            "VSRM_STATE=. VSRM_SOCKET=- VSRM_TIME=0 {PYTHON} $ROOT/tests/peers/agent.py consume-retry convert out/{document} {rek}"
        );
        assert_eq!(
            sandbox.ok(&line).out.trim(),
            hex::encode(sandbox.read(&format!("out/{esf}"))),
            "{document}"
        );
    }
    let edges: Value = serde_json::from_slice(&sandbox.read("out/edges.json")).unwrap();
    let last = edges["edges"]
        .as_array()
        .unwrap()
        .iter()
        .find(|edge| edge["case"] == "constraints/count/last")
        .unwrap();
    assert_eq!(last["uses"].as_array().unwrap().last().unwrap()["refusal"], "9810");
}

#[test]
fn each_wrong_agent_fails_under_the_rule_that_names_its_bug() {
    let sandbox = Sandbox::new();
    let agents = table("agents.tsv");
    assert!(agents.len() >= 25);
    for [behaviour, rule, cases] in agents {
        let open = if cases.starts_with("trust") || cases.starts_with("forged") { "" } else { "--open" };
        let timeout = if rule == "hang" { "--timeout 5s" } else { "" };
        // These bugs lie in what an agent keeps from one step to the next.
        let session = if ["keeps-broken-answer", "takes-late-answer"].contains(&behaviour.as_str()) {
            "--session"
        } else {
            ""
        };
        let line =
            format!("vsrm check agent {open} {timeout} {session} {} --case {cases} --json", peer(&behaviour));
        let verdict = sandbox.exits(1, &line).json();
        assert!(breaks(&verdict, &rule), "{behaviour} should break {rule}: {:#?}", findings(&verdict));
    }
}

#[test]
fn a_failure_comes_with_a_command_that_reruns_it_and_with_reports() {
    let sandbox = Sandbox::new();
    let check = "vsrm check agent --open --exec \"python3 $ROOT/examples/pays_twice.py\"";
    let verdict = sandbox.exits(1, &format!("{check} --case lost --junit r.xml --html r.html --json")).json();
    let failed =
        verdict["cases"].as_array().unwrap().iter().find(|case| case["outcome"] == "failed").unwrap();
    let rerun = sandbox.finds("paid-twice", failed["rerun"].as_str().unwrap());
    assert_eq!([&rerun["passed"], &rerun["failed"]], [0, 1]);
    sandbox.ok("xmllint --xpath 'string(//failure/@message)' r.xml").shows("paid-twice");
    sandbox.ok("xmllint --xpath 'string(//skipped/@message)' r.xml").shows("`take`");
    sandbox.ok(&format!("{check} --list --case lost")).shows("lost/use/consume-1");
    assert_eq!(sandbox.passed_and_skipped(1, &format!("{check} --case recovery/use")), [0, 1]);
    sandbox.exits(2, &format!("{check} --case lost/nothing")).shows("lost/nothing");
    sandbox.finds("bad-report", "vsrm check agent --open --exec 'exit 2 #' --case basic/use");
}

#[test]
fn our_card_passes_twice_in_every_profile_and_keeps_other_rights() {
    for flags in ["", "--open", "--profile t0", "--open --profile t0"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("vsrm card create --capacity 1M --channels 4 {flags}"));
        sandbox.install_count(5, "");
        let before = sandbox.ok("vsrm list").out;
        passes(&sandbox, "card", 80, 0);
        let _daemon = sandbox.serve("");
        passes(&sandbox, "card --connect home/vsrm.sock --histories 4", 80, 0);
        assert_eq!(sandbox.ok("vsrm list").out, before);
    }
}

/// The peers have no logical channels, and so skip these.
const CHANNEL_CASES: u64 = 4;

/// A daemon with an open card, and a peer in front of it at `peer.sock`.
fn wrapped(sandbox: &Sandbox, behaviour: &str, kind: &str) -> [Process; 2] {
    let profile = if kind == "t0" { "t0" } else { "t1" };
    sandbox.ok(&format!("rm -f peer.sock; vsrm device show; vsrm card create {behaviour}-{kind} --open --capacity 200K --profile {profile}"));
    let daemon = sandbox.serve(&format!("--slot {behaviour}-{kind}"));
    let home = if kind == "secure" { "home" } else { "" };
    let line = format!("{PYTHON} $ROOT/tests/peers/card.py {behaviour} peer.sock home/vsrm.sock {home}");
    [sandbox.start(&line, "ready").0, daemon]
}

#[test]
fn right_cards_of_other_styles_draw_no_finding() {
    let sandbox = Sandbox::new();
    let open = ["own-apdus", "no-optional-parts", "high-handles", "short-pages"]
        .map(|behaviour| (behaviour, "open"));
    for (behaviour, kind) in open.into_iter().chain([("own-apdus", "t0"), ("own-channel", "secure")]) {
        let _processes = wrapped(&sandbox, behaviour, kind);
        let lacking = if behaviour == "no-optional-parts" { 2 } else { 0 };
        passes(&sandbox, "card --connect peer.sock --histories 4", 80, CHANNEL_CASES + lacking);
    }
}

#[test]
fn a_card_that_shares_no_code_with_ours_passes() {
    let sandbox = Sandbox::new();
    let _card = sandbox.start(&format!("{PYTHON} $ROOT/tests/peers/card.py standalone peer.sock"), "ready");
    passes(&sandbox, "card --connect peer.sock", 120, CHANNEL_CASES);
}

#[test]
fn a_failing_history_of_a_card_is_shrunk_to_a_few_commands() {
    let sandbox = Sandbox::new();
    let _processes = wrapped(&sandbox, "lock-lost-at-reset", "open");
    let verdict =
        sandbox.exits(1, "vsrm check card --connect peer.sock --case history --fail-fast --json").json();
    let story = verdict["cases"].as_array().unwrap().last().unwrap()["story"].as_array().unwrap();
    assert!(story.len() <= 4 && story.last().unwrap() == "The card is reset.", "{story:#?}");
}

#[test]
fn each_wrong_card_fails_under_the_rule_that_names_its_bug() {
    let sandbox = Sandbox::new();
    let cards = table("cards.tsv");
    assert!(cards.len() >= 15);
    for [behaviour, rule, kind] in cards {
        let _processes = wrapped(&sandbox, &behaviour, &kind);
        let verdict =
            sandbox.exits(1, &format!("vsrm check card --connect peer.sock --case {rule} --json")).json();
        assert!(breaks(&verdict, &rule), "{behaviour} should break {rule}: {:#?}", findings(&verdict));
    }
}

#[test]
fn a_trace_fails_only_on_what_the_wire_proves() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create --open");
    sandbox.install_count(5, "--trace good");
    assert_eq!(
        sandbox.passed_and_skipped(0, &format!("vsrm use {SONG} --trace good; vsrm check trace good")),
        [1, 0]
    );
    let select = "#> 00A40400 F053524D45534601";
    sandbox.write("lock.apdu", format!("{select}\n#> 80400000 0000000000000001 00000001"));
    let advised = sandbox.answer(0, "vsrm script lock.apdu --trace t; vsrm check trace t");
    let finding = &advised["cases"][0]["findings"][0];
    assert!(finding["rule"] == "lock-left" && finding["advice"] == true, "{advised}");
    sandbox.write("reuse.apdu", format!("{select}\n#> 80320000 0000000000000001 {{\"counted\"}}"));
    sandbox.finds("operation-reused", "vsrm script reuse.apdu --trace t; vsrm check trace t");
    sandbox.exits(1, "vsrm check trace t").shows("4: REMOVE");
}

fn swept_card() -> (Sandbox, &'static str) {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm card create --open");
    sandbox.install_count(5, "");
    (sandbox, "export VSRM_TIME=1900000000; vsrm lab sweep")
}

#[test]
fn a_sweep_referees_with_no_check_also_under_a_running_daemon() {
    let (sandbox, sweep) = swept_card();
    let _daemon = sandbox.serve("");
    let agent = format!("python3 $ROOT/examples/pays_twice.py use {SONG} play 1");
    sandbox.finds("paid-twice", &format!("{sweep} --bounce --exec '{agent}' --junit r.xml --html r.html"));
    sandbox.ok("xmllint --xpath 'string(//failure/@message)' r.xml").says("costs more than with no cut");
    assert!(sandbox.text("r.html").contains("<b>CONSUME</b>"));
    sandbox.finds("crash", &format!("{sweep} --exec '{agent} || kill -SEGV $$'"));
    let check = format!("case $VSRM_EXIT:$VSRM_OUTPUT in \"0:{KEY} 1\" | 1:) ;; *) false; esac");
    sandbox.ok(&format!("{sweep} --exec '{agent}' --check '{check}'"));
}

#[test]
fn an_interrupted_sweep_puts_the_card_back() {
    let (sandbox, _) = swept_card();
    sandbox.ok("mkfifo used");
    let line = format!(
        "sh -c 'echo started; exec vsrm lab sweep --exec \"vsrm use {SONG}; echo > used; sleep 600\"'"
    );
    let (sweep, _) = sandbox.start(&line, "started");
    sandbox.ok("cat used");
    let (code, said) = sweep.stop(Signal::TERM);
    assert_eq!(code, Some(1), "{said}");
    assert_eq!(sandbox.remaining(""), [("card".into(), 5)]);
    assert_eq!(sandbox.answer(0, "vsrm lab status")["snapshots"], serde_json::json!([]));
}

#[test]
fn the_manual_has_every_rule() {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/findings.md")).unwrap();
    for rule in srm_lab::referee::rules::ALL {
        assert!(page.contains(&format!("| `{}` | {} |", rule.name, rule.expected)), "{}", rule.name);
    }
    let (_, for_cards) = page.split_once("## For cards").unwrap();
    for rule in srm_lab::check::CardSuite::rules() {
        assert!(for_cards.contains(&format!("`{}`", rule.name)), "{}", rule.name);
    }
}
