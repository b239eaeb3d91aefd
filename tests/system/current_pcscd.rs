//! pcscd as upstream's unit runs it, imitated with setpriv. These tests need to be root.

use std::os::unix::fs::PermissionsExt;

use crate::pcsc::{OWN, pcscd, pyscard, wait};
use crate::sandbox::*;

const NO_CAPABILITIES: &str = "setpriv --bounding-set=-all --inh-caps=-all";
const AS_PCSCD: &str = "setpriv --reuid 4001 --regid 4001 --clear-groups";
const AS_OWNER: &str = "setpriv --reuid 4002 --regid 4002 --clear-groups";
const AS_STRANGER: &str = "setpriv --reuid 4003 --regid 4003 --clear-groups";

/// The command and the driver are under /run/shared, where any user can read them.
fn shared() -> Sandbox {
    let sandbox = Sandbox::new();
    std::fs::set_permissions(sandbox.path(""), std::fs::Permissions::from_mode(0o755)).unwrap();
    let driver = std::env::current_exe().unwrap().with_file_name("libsrm_ifd.so");
    sandbox.ok(&format!(
        "install -d -m 777 /run/pcscd; install -d -o 4002 /run/shared; install -d -m 700 -o 4002 home
         cp '{VSRM}' '{}' /run/shared",
        driver.display()
    ));
    sandbox
}

fn restricted(sandbox: &Sandbox, restriction: &str, flags: &str) -> Process {
    sandbox.ok(&format!(
        "rm -f /run/pcscd/*; chmod 777 /run/pcscd; vsrm reader conf --library /run/shared/libsrm_ifd.so -o /run/shared/conf {flags}"
    ));
    let (service, _) =
        sandbox.start(&format!("{restriction} pcscd -f -i -c /run/shared/conf"), "daemon ready");
    sandbox.ok("timeout 30 sh -c 'until vsrm reader list 2>/dev/null; do :; done'");
    service
}

#[track_caller]
pub(crate) fn problems(sandbox: &Sandbox, flags: &str) -> Vec<String> {
    let found = sandbox.run(&format!("vsrm reader doctor --json {flags}")).json();
    found["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| problem["problem"].as_str().unwrap().into())
        .collect()
}

#[test]
fn a_restricted_pcscd_gets_the_card_by_its_own_socket_and_says_why_not_by_the_homes() {
    in_namespaces(|| {
        let sandbox = shared();
        let serve = format!(
            "{AS_OWNER} /run/shared/vsrm serve --pcscd-socket /run/shared/pcscd.sock --pcscd-user 4001"
        );
        let _daemon = sandbox.start(&serve, "ready on");
        for restriction in [NO_CAPABILITIES, AS_PCSCD] {
            let service = restricted(&sandbox, restriction, "");
            assert!(service.said.contains("Permission denied"), "{}", service.said);
            assert!(service.said.contains("--pcscd-socket"), "{}", service.said);
            assert_eq!(problems(&sandbox, ""), ["permissions"]);
            drop(service);

            let _service = restricted(&sandbox, restriction, "--connect /run/shared/pcscd.sock");
            sandbox.ok(&format!("opensc-tool -r '{OWN}' -a")).shows("76:73:72:6d");
            assert_eq!(problems(&sandbox, ""), [""; 0]);
        }
        let challenge = "echo 0084000001 | {} /run/shared/vsrm script --connect /run/shared/pcscd.sock";
        sandbox.ok(&challenge.replace("{}", AS_PCSCD));
        sandbox.exits(1, &challenge.replace("{}", AS_STRANGER)).shows("Permission denied");
        sandbox
            .exits(1, &format!("chmod 666 /run/shared/pcscd.sock; {}", challenge.replace("{}", AS_STRANGER)));
        sandbox.exits(1, &format!("{AS_PCSCD} /run/shared/vsrm lab eject"));
        assert_eq!(sandbox.answer(0, "vsrm lab status")["inserted"], true);
    });
}

#[test]
fn the_doctor_names_each_break_between_the_daemon_and_a_program() {
    in_namespaces(|| {
        let sandbox = shared();
        assert_eq!(problems(&sandbox, "--config /run/nothing"), ["no-pcscd", "no-entry"]);
        sandbox.ok("mkdir /run/user; cp /run/shared/libsrm_ifd.so /run/user");
        sandbox
            .ok("vsrm reader conf --library /run/user/libsrm_ifd.so -o /run/hidden")
            .says("hides /run/user");
        assert_eq!(problems(&sandbox, "--config /run/hidden"), ["no-pcscd", "hidden-driver", "no-daemon"]);

        let hiding = "unshare -m sh -c 'mount -t tmpfs tmpfs /run/user; exec \"$@\"' sh";
        let _service = restricted(&sandbox, hiding, "");
        let _other = sandbox.serve("--home other");
        assert_eq!(problems(&sandbox, "--home other"), ["other-home"]);
        let _daemon = sandbox.serve("");
        assert_eq!(problems(&sandbox, "--config /run/hidden"), ["hidden-driver"]);
        sandbox.ok("sed 's/\"vsrm\"/\"newer\"/' /run/shared/conf > /run/newer; vsrm reader doctor");
        sandbox.exits(1, "vsrm reader doctor --config /run/newer").shows("sudo systemctl restart pcscd");
        sandbox.ok("vsrm lab eject");
        assert_eq!(problems(&sandbox, ""), ["no-card"]);
    });
}

#[test]
fn the_first_program_sees_the_card_and_its_attributes_and_wait_waits_for_pcscd() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _daemon = sandbox.serve("");
        let (mut waiting, _) =
            sandbox.start("sh -c 'echo started; exec vsrm reader wait --reader vsrm --json'", "started");
        let service = pcscd(&sandbox, 1, "");
        waiting.wait_for("\"present\":true");
        let attributes =
            "for tag in 0x80201, 0x90300, 0x10103: print(bytes(SCardGetAttrib(card, tag)[1]).hex())";
        let said = pyscard(&sandbox, OWN, attributes);
        assert!(said.starts_with("02000000\n02\n"), "{said}");
        assert!(said.len() == 12 + 19, "{said}");
        drop(service);

        // Socket activation: the program is waiting on the socket before pcscd starts.
        sandbox.write(
            "activate.py",
            "import os, socket, subprocess\nlistener = socket.socket(socket.AF_UNIX)\nlistener.bind('/run/pcscd/pcscd.comm')\nlistener.listen()\n\
             start = 'exec 3<&0 </dev/null; LISTEN_FDS=1 LISTEN_PID=$$ exec pcscd -f -c $PWD/conf'\n\
             first = subprocess.Popen(['vsrm', 'reader', 'wait', '--reader', 'vsrm', '--timeout', '0s'])\n\
             service = subprocess.Popen(['sh', '-c', start], stdin=listener)\ncode = first.wait()\nservice.kill()\nservice.wait()\nexit(code)",
        );
        for _ in 0..20 {
            sandbox.ok("rm -f /run/pcscd/*; /usr/bin/python3 activate.py");
        }
    });
}

#[test]
fn one_tear_is_one_absence_for_a_program_that_resets_at_once() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create --open");
        let _daemon = sandbox.serve("");
        let _service = pcscd(&sandbox, 1, "");
        wait(&sandbox, OWN, "");
        let rounds = "import signal\nsignal.alarm(100)
def events() -> int:
    return SCardGetStatusChange(context, 0, [(reader, 0)])[1][0][1] >> 16
for _ in range(25):
    before = events()
    os.system('vsrm lab tear --after-apdu 1 >/dev/null')
    assert send('0084000008')[0]
    failure, protocol = SCardReconnect(card, SCARD_SHARE_SHARED, 3, SCARD_RESET_CARD)
    while failure or send('0084000008')[0]:
        if card:
            SCardDisconnect(card, 0)
        failure, card, protocol = SCardConnect(context, reader, SCARD_SHARE_SHARED, 3)
    print(events() - before, end='')";
        assert_eq!(pyscard(&sandbox, OWN, rounds), "2".repeat(25));
    });
}

/// pcscd itself says which files are wrong.
#[test]
fn the_doctor_finds_a_fault_in_just_those_files_that_make_pcscd_exit() {
    in_namespaces(|| {
        let sandbox = shared();
        let _daemon = sandbox.serve("");
        sandbox.ok("mkdir conf; vsrm reader conf --library /run/shared/libsrm_ifd.so | sed 's/$/ # ours/' > conf/vsrm");
        let others = [
            "# only a comment\r\n",
            "FRIENDLYNAME \"a # b\" CHANNELID 1\nLIBPATH /dev/null#none\n",
            "FRIENDLYNAME 'a b'\n",
            "FRIENDLYNAME a\nLIBPATH\n",
            "FRIENDLYNAME a b\nCHANNELID 1\n",
            "FRIENDLYNAME a\r\n",
            "\u{FEFF}FRIENDLYNAME a\n",
            "friendlyname a\n",
            "FRIENDLYNAME a\nFRIENDLYNAME b\n",
            "FRIENDLYNAME a\nDEVICENAME /dev/gone\n",
            "FRIENDLYNAME a\nDEVICENAME /dev/null:1\nLIBPATH /usr/lib/gone.so\n",
            "LIBPATH \"/dev/null\"\n",
            "LIBPATH /usr/lib/g++.so\n",
        ];
        let mut refused = 0;
        for text in others {
            sandbox.write("conf/other", text);
            let probe = "timeout 60 sh -c 'rm -f /run/pcscd/*; pcscd -f -i -c $PWD/conf > log & until grep -q \"daemon ready\" log || ! kill -0 $!; do :; done; kill -9 $!; true'";
            sandbox.ok(&format!(": > log; {probe}"));
            let is_refused = !String::from_utf8_lossy(&sandbox.read("log")).contains("daemon ready");
            let found = problems(&sandbox, "--config conf");
            assert_eq!(found.contains(&"bad-entry".into()), is_refused, "{text:?}");
            assert!(!found.contains(&"no-driver".into()), "{found:?}");
            refused += usize::from(is_refused);
        }
        assert_eq!(refused, 9);
    });
}

#[test]
fn a_bridge_that_gives_up_on_a_busy_reader_keeps_one_call_waiting_and_no_more() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _daemon = sandbox.serve("");
        let service = pcscd(&sandbox, 1, "");
        wait(&sandbox, OWN, "");
        let _bridge = sandbox.start("vsrm bridge --wait 0 --reader vsrm --listen b.sock", "ready on");
        let holder = crate::bridging::holder(&sandbox, "SHARED");
        let challenge = "echo 0084000001 | vsrm script --connect b.sock";
        let threads_after_a_try = |_| {
            sandbox.exits(1, challenge).says("busy");
            std::fs::read_dir(format!("/proc/{}/task", service.id())).unwrap().count()
        };
        let threads: Vec<_> = (0..4).map(threads_after_a_try).collect();
        assert!(threads[3] <= threads[0] + 1, "{threads:?}");
        assert_eq!(problems(&sandbox, ""), ["busy"]);
        drop(holder);
        sandbox.ok(challenge);
    });
}
