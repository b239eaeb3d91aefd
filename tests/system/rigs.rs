//! `vsrm check agent` as a device tester runs it: sessions, one reader, another machine, and CI.

use rustix::process::Signal;

use crate::sandbox::*;

const PYTHON: &str = "/usr/bin/python3 -X pycache_prefix=$ROOT/target/tmp/pycache";
const PAYS_TWICE: &str = "vsrm check agent --open --exec \"python3 $ROOT/examples/pays_twice.py\"";

#[test]
fn a_session_is_started_once_and_again_after_each_kill() {
    let sandbox = Sandbox::new();
    let check = "vsrm check agent --session --jobs 1 --exec 'echo >> starts; vsrm agent'";
    assert_eq!(sandbox.passed_and_skipped(0, &format!("{check} --case basic --case trust/revoked")), [15, 0]);
    assert_eq!(sandbox.text("starts"), "\n");
    assert_eq!(sandbox.passed_and_skipped(0, &format!("{check} --case 'kill/take/*-move-*'")), [4, 0]);
    assert_eq!(sandbox.text("starts").len(), 1 + 1 + 4);
    let silent =
        "vsrm check agent --open --session --case basic/same-use-again --exec 'head -1 | vsrm agent'";
    sandbox.finds("crash", silent);
}

/// A pcscd whose reader is at reader.sock, and the command of the Java agent.
#[cfg(feature = "pcsc")]
pub(crate) fn java_behind_pcscd(sandbox: &Sandbox) -> (Process, &'static str) {
    sandbox.ok("javac -d classes \"$ROOT\"/tests/peers/java/*.java");
    sandbox.ok("cp \"$(dirname \"$(which vsrm)\")\"/deps/libsrm_ifd.so driver.so; mkdir conf");
    sandbox.ok("vsrm reader conf --connect \"$PWD/reader.sock\" --library driver.so --slots 1 -o conf/vsrm");
    let java =
        "java -Dsun.security.smartcardio.library=$(echo /usr/lib/*/libpcsclite.so.1) -cp classes Agent";
    (crate::pcsc::start_pcscd(sandbox), java)
}

#[cfg(feature = "pcsc")]
#[test]
fn an_agent_in_java_is_judged_behind_real_pcscd() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let (_pcscd, java) = java_behind_pcscd(&sandbox);
        let check = "vsrm check agent --open --session --pcscd-socket reader.sock";
        let cases = "--case basic --case t0 --case swap/carry --case lost/use --case cut/take/after-write-1 --case history/1";
        sandbox.passes_all(&format!("{check} --exec \"{java} right\" {cases}"));
        let kills = format!("{check} --exec \"{java} right\" --case 'kill/take/after-move-*'");
        assert_eq!(sandbox.passed_and_skipped(1, &kills), [0, 2]);
        sandbox.exits(1, &kills).shows("--kill");
        assert_eq!(sandbox.passed_and_skipped(0, &format!("{kills} --kill true")), [2, 0]);
        sandbox.finds("paid-twice", &format!("{check} --exec \"{java} pays-twice\" --case lost/use"));
    });
}

#[cfg(feature = "pcsc")]
#[test]
fn each_card_is_seen_in_vsmartcards_reader_before_its_case_runs() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _pcscd = crate::pcsc::pcscd(&sandbox, 1, "/dev/null:0x8C7B");
        let agent = format!("vsrm agent --reader '{}'", crate::pcsc::VPCD);
        let cases = "--case basic/use --case basic/empty-card --case swap/carry";
        assert_eq!(
            sandbox.passed_and_skipped(0, &format!("vsrm check agent --vpcd --exec \"{agent}\" {cases}")),
            [3, 0]
        );
    });
}

/// The commands are those of the guide.
#[test]
fn a_service_in_other_namespaces_is_judged_over_ssh() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok(
            "mkdir /run/sshd; ssh-keygen -q -t ed25519 -N '' -f host; ssh-keygen -q -t ed25519 -N '' -f user",
        );
        // The device has no network, and a /run of its own.
        let (_device, said) = sandbox.start(
            "unshare --mount --net sh -c 'mount -t tmpfs tmpfs /run && mkdir /run/sshd && echo device $$ && exec cat'",
            "device",
        );
        let device = said.trim_start_matches("device ");
        let here = sandbox.path("").display().to_string();
        let sshd = format!(
            "nsenter -t {device} -m -n /usr/sbin/sshd -i -f /dev/null -h {here}host -o StrictModes=no -o UsePAM=yes \
             -o AuthorizedKeysFile={here}user.pub -o StreamLocalBindUnlink=yes -o SetEnv=PATH={here}bin:/usr/bin:/bin"
        );
        let config = format!(
            "ProxyCommand {sshd}\nIdentityFile {here}user\nStrictHostKeyChecking no\nLogLevel error\n"
        );
        sandbox.write("config", format!("{config}UserKnownHostsFile {here}known\n"));
        sandbox.ok(
            "mkdir bin; printf '#!/bin/sh\\nexec /usr/bin/ssh -F %s/config \"$@\"\\n' \"$PWD\" > bin/ssh",
        );
        // The agent is no child of ssh's command on this side, so that killing that leaves it alive.
        let agent = |behaviour: &str| {
            let python = PYTHON.replace("$ROOT", ROOT);
            let script = format!(
                "#!/bin/sh\nmkdir -p /run/state; echo $$ > /run/agent.pid\n\
                 sed -u 's|\"socket\":\"[^\"]*\"|\"socket\":\"/run/card.sock\"|' |\n\
                 VSRM_STATE=/run/state sh -c 'echo $$ > /run/agent.pid; exec {python} {ROOT}/tests/peers/agent.py {behaviour} session'\n"
            );
            sandbox.write("bin/my-agent", script);
            sandbox.ok("chmod +x bin/*");
        };
        let guide = std::fs::read_to_string(format!("{ROOT}/docs/device.md")).unwrap();
        let block = guide.split("```sh\n").find(|block| block.starts_with("ssh ")).unwrap();
        let block = block.split_once("```").unwrap().0;
        let (forward, check) = block.split_once(" &\n").unwrap();
        agent("keeps-connection");
        let _forward =
            sandbox.start(&format!("bin/{}", forward.replacen("ssh ", "ssh -v ", 1)), "forward success");
        let check = format!("PATH=$PWD/bin:$PATH; {}", check.trim_end());
        assert_eq!(
            sandbox.passed_and_skipped(
                0,
                &format!("{check} --case basic --case trust/revoked --case 'kill/take/after-move-*'")
            ),
            [17, 0]
        );
        agent("recovery-forgets-moves");
        sandbox
            .exits(1, &format!("{check} --case kill/take/after-move-out-1"))
            .shows("move-left")
            .shows("--kill");
    });
}

#[test]
fn a_fault_of_the_rig_ends_the_run_with_one_message_and_is_an_error_in_junit() {
    let sandbox = Sandbox::new();
    let faults = [
        ("--exec no-such-agent", "cannot be started"),
        ("--exec 'echo no route >&2; exit 255 #'", "as ssh does when it cannot reach the device: no route"),
        ("--exec 'exit 3 #'", "never reached the card"),
        ("--exec 'vsrm agent' --setup false", "--setup ended with exit status 1"),
        ("--exec 'vsrm agent' --kill 'exit 9' --case kill/use", "--kill ended with exit status 9"),
        ("--exec 'vsrm agent' --pcscd-socket reader.sock --timeout 1s", "no reader has seen the card"),
    ];
    for (flags, message) in faults {
        let ran =
            sandbox.exits(1, &format!("vsrm check agent --open {flags} --junit r.xml 2>&1")).says(message);
        assert_eq!(ran.out.lines().count(), 1, "{flags}");
        sandbox.ok("xmllint --xpath 'string(//error/@message)' r.xml").says(message);
    }
}

#[test]
fn a_steps_children_end_with_it_and_its_output_and_keys_stay_small_and_private() {
    let sandbox = Sandbox::new();
    let agent = "flock -s child sleep 600 & stat -c %a $VSRM_KEY $(dirname $VSRM_KEY)/.. > modes; yes | head -c 90M; vsrm agent";
    sandbox.ok(&format!(
        "ulimit -f 20000; vsrm check agent --case basic/use --exec '{agent}'; flock -w 60 child true"
    ));
    assert_eq!(sandbox.text("modes"), "600\n700\n");
}

#[test]
fn a_kill_that_leaves_the_agent_alive_is_skipped() {
    let sandbox = Sandbox::new();
    let check = "vsrm check agent --open --case kill/use --exec 'setsid -f -w vsrm agent'";
    let [passed, skipped] = sandbox.passed_and_skipped(1, check);
    assert!(passed == 0 && skipped > 0, "{passed} passed, {skipped} skipped");
}

#[test]
fn cases_are_chosen_by_glob_and_shard_and_known_failures_fail_nothing() {
    let sandbox = Sandbox::new();
    let list =
        |flags: &str| sandbox.ok(&format!("{PAYS_TWICE} --list --case '*/use' --skip 'k*' {flags}")).out;
    let whole = list("");
    let shards = (1..=3).map(|number| list(&format!("--shard {number}/3"))).collect::<String>();
    let sorted = |text: &str| text.lines().map(String::from).collect::<std::collections::BTreeSet<_>>();
    assert_eq!((sorted(&shards), shards.len()), (sorted(&whole), whole.len()));
    assert!(whole.contains("lost/use/consume-1\n") && !whole.contains("kill/"));

    sandbox.write("known", "# pays again\nlost/*/consume-1\nbasic/use # fixed\n");
    let flags = "--case lost/use --case basic/use --known known --seed 7 --without cards,t0 --junit r.xml";
    let verdict = sandbox.answer(0, &format!("umask 022; {PAYS_TWICE} {flags}"));
    let listed = verdict["cases"].as_array().unwrap().iter().filter(|case| case["known"] == true);
    let listed: Vec<_> = listed.map(|case| [&case["name"], &case["outcome"]]).collect();
    assert_eq!(listed, [["basic/use", "passed"], ["lost/use/consume-1", "known"]]);
    sandbox
        .ok(&format!("{PAYS_TWICE} --case basic/use --known known"))
        .says("basic/use is listed as known to fail");
    sandbox.ok("stat -c %a r.xml").shows("644");
    sandbox
        .ok("xmllint --xpath 'concat(count(/testsuites/@skipped), //property[@name=\"seed\"]/@value)' r.xml")
        .shows("07");
    let by_number = sandbox.finds("paid-twice", &format!("{PAYS_TWICE} --case lost/use/command-3"));
    assert_eq!(by_number["cases"][0]["name"], "lost/use/consume-1");
    let stopped =
        sandbox.answer(1, &format!("{PAYS_TWICE} --case lost/use --case refused --jobs 1 --fail-fast"));
    assert_eq!(stopped["cases"].as_array().unwrap().len(), 3);
    for wrong in ["--skip nothing", "--shard 0/2", "--at 2030-01-01", "--listen a.sock --jobs 2"] {
        sandbox.exits(2, &format!("{PAYS_TWICE} {wrong}"));
    }
    assert_eq!(sandbox.exits(1, &format!("{PAYS_TWICE} --junit none/r.xml")).out, "");
}

#[test]
fn reports_are_written_after_sigterm() {
    let sandbox = Sandbox::new();
    let check = "vsrm check agent --open --jobs 1 --case basic --junit r.xml --exec '[ $VSRM_CASE = basic/use ] || sleep 600; vsrm agent'";
    let (run, _) = sandbox.start(check, "basic/use");
    assert_eq!(run.stop(Signal::TERM).0, Some(1));
    sandbox
        .ok("xmllint --xpath 'concat(//testcase/@name, //error/@message)' r.xml")
        .shows("basic/use")
        .says("interrupted");
}

#[test]
fn a_failing_history_is_shrunk_to_a_story_and_reruns_by_one_command() {
    let sandbox = Sandbox::new();
    let agent = format!("{PYTHON} $ROOT/tests/peers/agent.py device-uncharged");
    let check = format!(
        "vsrm check agent --open --session --exec \"{agent}\" --case history --seed 5 --fail-fast --jobs 1"
    );
    let verdict = sandbox.exits(1, &format!("{check} --json")).json();
    let failed = verdict["cases"].as_array().unwrap().last().unwrap();
    let story = failed["story"].as_array().unwrap();
    assert!(
        story.len() <= 5 && story.iter().any(|line| line.as_str().unwrap().starts_with("`take ")),
        "{story:#?}"
    );
    sandbox.exits(1, failed["rerun"].as_str().unwrap()).shows(story[0].as_str().unwrap());
}
