//! `check agent` as a gate: it is never green by accident, it fits real devices, and it survives any agent.

use serde_json::Value;

use crate::answers::field;
use crate::sandbox::*;

/// A sandbox with `./agent`, which is this script.
fn with_agent(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("agent", format!("#!/bin/bash\n{script}\n"));
    sandbox.ok("chmod +x agent");
    sandbox
}

#[track_caller]
fn check(sandbox: &Sandbox, code: i32, flags: &str) -> Value {
    sandbox.exits(code, &format!("vsrm check agent --json {flags}")).json()
}

fn first_rule(verdict: &Value) -> &Value {
    &verdict["cases"][0]["findings"][0]["rule"]
}

#[test]
fn a_required_case_fails_if_it_is_skipped_and_a_missing_verb_is_asked_for_once() {
    let sandbox = with_agent("[ $1 = take ] && { echo >> asked; exit 2; }; exec vsrm agent \"$@\"");
    let flags = "--open --jobs 1 --exec ./agent --case basic/use --case moves --case lost/take";
    assert!(check(&sandbox, 0, flags)["skipped"].as_u64() > Some(5));
    assert_eq!(sandbox.text("asked"), "\n");
    for required in ["moves", "lost/take/move-out-1", "'*/take'"] {
        let verdict = check(&sandbox, 1, &format!("{flags} --require {required} --junit j.xml"));
        assert!(verdict.to_string().contains("required-skipped"), "{required}");
        assert!(sandbox.text("j.xml").contains("<failure"));
        let rerun = verdict["cases"].as_array().unwrap().iter().find_map(|case| case["rerun"].as_str());
        sandbox.finds("required-skipped", rerun.unwrap());
    }
    check(&sandbox, 0, &format!("{flags} --require basic"));
    sandbox.exits(2, &format!("vsrm check agent {flags} --require nothing"));
}

#[test]
fn a_run_that_leaves_out_a_required_case_is_refused() {
    let sandbox = Sandbox::new();
    let agent = "agent --open --exec 'vsrm agent'";
    for flags in [
        format!("{agent} --case basic/use --require moves"),
        format!("{agent} --case basic/use --case moves --skip moves --require moves"),
        format!("{agent} --case lost/use --require lost/use/consume-9"),
        format!("{agent} --quick --require history"),
        "card --case consume --require history".into(),
    ] {
        sandbox.refuses(&format!("vsrm check {flags}"));
    }
    // Each shard may have the same flags, although only one of them has the case.
    for shard in ["1/2", "2/2"] {
        sandbox
            .ok(&format!("vsrm check {agent} --case constraints/count --require '*/last' --shard {shard}"));
    }
}

#[test]
fn a_known_failure_that_names_rules_hides_no_other() {
    let sandbox = with_agent("vsrm agent \"$@\"; kill -ABRT $$");
    for (line, code) in
        [("basic/use paid-twice", 1), ("basic paid-twice crash", 0), ("basic/use", 0), ("basic typo", 2)]
    {
        sandbox.write("known", line);
        sandbox.exits(code, "vsrm check agent --open --exec ./agent --case basic/use --known known");
    }
}

#[test]
fn a_rerun_line_has_every_flag_that_matters() {
    let sandbox = with_agent("vsrm agent \"$@\"; exit 9");
    let flags = "--open --exec ./agent --timeout 50s --boot-timeout 2m --without t0,wire --seed 7";
    let verdict = check(&sandbox, 1, &format!("{flags} --case basic --fail-fast --html page.html"));
    let rerun = verdict["cases"][0]["rerun"].as_str().unwrap();
    let mut settings = verdict["settings"].clone();
    settings.as_object_mut().unwrap().remove("fail-fast");
    settings["case"] = "basic/use".into();
    assert_eq!(sandbox.exits(1, &format!("{rerun} --json")).json()["settings"], settings);
    assert_eq!(settings["without"], "t0 wire");

    sandbox.install_count(5, "");
    let fails_when_cut = "[ -z \"$VSRM_CUT\" ] || { echo $VSRM_CUT > cut; false; }";
    let sweep = format!("vsrm lab sweep --json --exec 'vsrm use {SONG}' --check '{fails_when_cut}'");
    let report = sandbox.exits(1, &format!("{sweep} --bounce --cut after-write-1 --timeout 50s")).json();
    assert!(report["reproduce"][0].as_str().unwrap().contains("--timeout 50s"), "{report}");
    assert_eq!(sandbox.text("cut"), "bounce:after-write-1\n");
}

#[test]
fn an_answer_with_another_id_is_passed_over_and_a_hang_runs_the_kill_hook() {
    let stale = r#"echo '{"id": 0, "exit": 3}'"#;
    let sandbox =
        with_agent(&format!("vsrm agent session | while read -r answer; do {stale}; echo \"$answer\"; done"));
    assert_eq!(check(&sandbox, 0, "--open --session --exec ./agent --case basic")["passed"], 14);

    let flags = "--open --session --timeout 3s --kill 'touch killed' --case basic/use";
    assert_eq!(
        first_rule(&check(&sandbox, 1, &format!("{flags} --exec 'vsrm agent session >/dev/null #'"))),
        "hang"
    );
    assert!(sandbox.path("killed").exists());
}

#[test]
fn a_provisioned_device_gets_no_keys_and_no_lists() {
    let own = "--key board/device.key --cert board/device.crt --anchor board/ca.crt";
    let sandbox = with_agent(&format!("[ -z \"$VSRM_KEY$VSRM_CRL\" ] && exec vsrm agent {own} \"$@\""));
    sandbox.ok("vsrm device export -o board");
    let verdict =
        check(&sandbox, 0, "--provisioned --exec ./agent --case trust --case lost/use --require lost");
    assert!(verdict["passed"].as_u64() > Some(50) && verdict["skipped"].as_u64() > Some(5), "{verdict}");
}

#[test]
fn the_agent_is_set_up_and_started_before_a_reader_is_awaited() {
    let sandbox = Sandbox::new();
    let flags = "--open --session --serial line --timeout 1s --boot-timeout 3s --setup 'touch ready' --case basic/use";
    let verdict = check(&sandbox, 1, &format!("{flags} --exec 'mv ready started; cat >/dev/null #'"));
    assert!(verdict["error"]["message"].as_str().unwrap().contains("in 3 s"), "{verdict}");
    assert!(sandbox.path("started").exists());
}

#[test]
fn a_trace_of_the_run_shows_inside_sealed_messages() {
    let sandbox = Sandbox::new();
    check(&sandbox, 0, "--exec 'vsrm agent' --case basic/use --trace t");
    let consume = sandbox.last_exchange("t", "CONSUME");
    assert_eq!(consume["secure"], true);
    assert_eq!(field(&consume["reply"], "remainingCount"), "4");
}

#[test]
fn an_agent_in_a_loop_is_stopped_and_its_page_stays_small() {
    let sandbox = with_agent(
        "{ echo 00A4040008F053524D4553460100; yes 8022000005000000000000 | head -n 40000; } |
         vsrm script -q --connect \"$VSRM_SOCKET\"",
    );
    let verdict = check(&sandbox, 1, "--open --exec ./agent --timeout 2m --case basic/use --html page.html");
    assert_eq!(first_rule(&verdict), "hang");
    assert!(verdict["cases"][0]["steps"][0]["exchanges"].as_array().unwrap().len() < 4100);
    assert!(sandbox.read("page.html").len() < 2 << 20);
}

#[test]
fn the_report_has_a_bound_for_each_case_and_for_the_run_however_much_the_agent_sends() {
    // Each step sends nearly 2 MiB in commands that the card refuses, and fails.
    let sandbox = with_agent(
        "yes '80 7E 00 00 00 FF FF {65535*AB}' | head -n 25 | vsrm script -q --connect \"$VSRM_SOCKET\"; exit 1",
    );
    let verdict = check(&sandbox, 1, "--open --exec ./agent --timeout 2m --case constraints");
    let cases = verdict["cases"].as_array().unwrap();
    let sizes: Vec<_> = cases.iter().map(|case| case["steps"].to_string().len()).collect();
    assert!(sizes.len() > 20 && (3 << 20..4 << 20).contains(&sizes[0]), "{sizes:?}");
    assert!(sizes.iter().sum::<usize>() < 64 << 20, "{sizes:?}");
    assert!(cases.iter().all(|case| !case["findings"].as_array().unwrap().is_empty()));
}

#[test]
fn polls_with_long_answers_are_not_all_kept() {
    let sandbox =
        with_agent("yes 00840000000000 | head -n 100 | vsrm script -q --connect \"$VSRM_SOCKET\"; exit 1");
    let verdict = check(&sandbox, 1, "--open --exec ./agent --case basic/use");
    let kept = verdict["cases"][0]["steps"][0]["exchanges"].as_array().unwrap().len();
    assert!((1..=5).contains(&kept), "{kept}");
}

#[test]
fn a_session_that_stops_reading_hangs_no_run() {
    let sandbox = with_agent("head -n 1 | vsrm agent session; exec yes '{\"exit\": 1}'");
    let verdict =
        check(&sandbox, 1, "--session --jobs 1 --exec ./agent --timeout 2s --case constraints --case taken");
    assert!(verdict["cases"].to_string().contains("\"hang\""));
}

#[test]
fn what_a_step_starts_in_another_group_or_session_ends_with_the_run() {
    // Each holds the pipe to `cat`, which ends only when both have.
    let sandbox = with_agent("timeout 600 sleep 600 & setsid sleep 600 & exec vsrm agent \"$@\"");
    sandbox.ok("{ vsrm check agent --open --exec ./agent --case basic/use >&2; } 9>&1 | timeout 100 cat");
}

#[test]
fn sigquit_leaves_no_key_and_no_agent() {
    let sandbox = with_agent("echo > started; exec sleep 600");
    sandbox.ok("mkdir tmp; mkfifo started held");
    sandbox.ok("ulimit -c 0; set -m
         TMPDIR=$PWD/tmp env --default-signal=QUIT vsrm check agent --exec ./agent --timeout 10m --case basic/use 9>held &
         exec 8<held; cat started; kill -QUIT $!; timeout 100 cat <&8; rmdir tmp");
}

#[test]
fn a_full_or_deep_folder_for_temporary_files_is_not_the_agents_fault() {
    in_namespaces(|| {
        let sandbox = with_agent("[ ${#VSRM_SOCKET} -lt 104 ] && exec vsrm agent \"$@\"");
        let deep = "d".repeat(120);
        sandbox.ok(&format!(
            "mkdir {deep}; TMPDIR=$PWD/{deep} vsrm check agent --open --exec ./agent --case basic/use"
        ));
        let verdict = sandbox.exits(
            1,
            "mkdir small; mount -t tmpfs -o size=128k none small; trap 'umount small' EXIT
             TMPDIR=$PWD/small vsrm check agent --json --jobs 1 --exec 'vsrm agent' --case moves",
        );
        assert_eq!(verdict.shows("TMPDIR").json()["failed"], 0);
    });
}

#[test]
fn a_failure_that_needs_an_earlier_case_names_it_and_its_rerun_line_fails() {
    // Once it has seen one case, it denies all in another.
    let sandbox = with_agent(
        r#"coproc vsrm agent session
        while read -r request; do
            [[ $request = *basic/unlimited* ]] && is_spoilt=1
            if [[ $is_spoilt && $request = *basic/no-key* ]]; then echo '{"exit": 3}'; continue; fi
            echo "$request" >&${COPROC[1]}; read -r answer <&${COPROC[0]}; echo "$answer"
        done"#,
    );
    let verdict = check(&sandbox, 1, "--open --session --jobs 1 --exec ./agent --case basic");
    let failed =
        verdict["cases"].as_array().unwrap().iter().find(|case| case["outcome"] == "failed").unwrap();
    assert_eq!(failed["after"], serde_json::json!(["basic/unlimited"]));
    assert_eq!(verdict["failed"], 1);
    sandbox.exits(1, failed["rerun"].as_str().unwrap());
}

#[test]
fn a_quick_run_has_every_case_that_it_names() {
    let sandbox = Sandbox::new();
    let verdict = check(&sandbox, 0, "--quick --session --exec 'vsrm agent --metered'");
    // The three cases of the group `link` need a serial line.
    assert_eq!((&verdict["passed"], &verdict["skipped"]), (&57.into(), &0.into()));
}
