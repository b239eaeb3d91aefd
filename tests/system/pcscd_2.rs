//! The real pcscd 2.3.3, with polkit, set up as the manual says. These tests need to be root.

use std::os::unix::fs::PermissionsExt;

use crate::sandbox::*;

const UNPACKED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/pcscd-2");
const AS_TESTER: &str = "setpriv --reuid 4002 --regid 4002 --clear-groups";
/// As its own unit runs it, and as the unit of 2.4.0 does.
const AS_ROOT: &str = "setpriv --bounding-set=-all --inh-caps=-all";
const AS_PCSCD: &str = "setpriv --reuid 4001 --regid 4001 --clear-groups --bounding-set=-all --inh-caps=-all";
const NEW_CLIENT: &str = "env LD_LIBRARY_PATH=/run/new/client";
const ADD_PCSCD: &str = "echo pcscd:x:4001:4001::/:/usr/sbin/nologin >> /etc/passwd";

/// Runs `body` on a machine where the tester's daemon serves, and pcscd's user does not exist yet.
fn on_a_new_machine(body: impl FnOnce(&Sandbox)) {
    // The namespaces have no network.
    if std::env::var_os("VSRM_TEST_INSIDE").is_none() {
        Sandbox::new().ok(&format!("\"$ROOT\"/tests/get-pcscd '{UNPACKED}'"));
    }
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        std::fs::set_permissions(sandbox.path(""), std::fs::Permissions::from_mode(0o777)).unwrap();
        let driver = std::env::current_exe().unwrap().with_file_name("libsrm_ifd.so");
        // Other users may have no way into the checkout, so the programs get their libraries by another path.
        sandbox.ok(&format!(
            "mkdir /run/new /run/bin /run/dbus; mount --bind '{UNPACKED}' /run/new; cp '{VSRM}' '{}' /run/new/programs/* /run/bin
             libraries=/run/new/usr/lib/x86_64-linux-gnu
             for program in pcscd polkitd dbus-daemon; do
                 patchelf --set-interpreter $libraries/ld-linux-x86-64.so.2 --force-rpath --set-rpath $libraries /run/bin/$program
             done
             grep -v '^pcscd:\\|^polkitd:\\|^messagebus:' /etc/passwd > passwd; mount --bind passwd /etc/passwd
             printf '%s:x:%s:0::/:/bin/sh\\n' tester 4002 polkitd 4004 messagebus 4005 >> /etc/passwd
             mount -t tmpfs -o mode=755 tmpfs /etc/reader.conf.d
             install -d -o 4001 /run/pcscd; install -d -o 4002 /run/reader
             vsrm reader conf --library /run/bin/libsrm_ifd.so --connect /run/reader/pcscd.sock -o /etc/reader.conf.d/vsrm",
            driver.display()
        ));
        let serve = format!("{AS_TESTER} /run/bin/vsrm serve --pcscd-socket /run/reader/pcscd.sock");
        let _daemon = sandbox.start(&serve, "ready on");
        sandbox.ok(ADD_PCSCD);
        body(&sandbox);
    });
}

fn pcscd(sandbox: &Sandbox, restriction: &str, flags: &str) -> Process {
    sandbox.ok("rm -f /run/pcscd/*");
    let service =
        sandbox.start(&format!("{restriction} /run/bin/pcscd -f -i {flags}"), "2.3.3 daemon ready").0;
    sandbox.ok("timeout 60 sh -c 'until [ -S /run/pcscd/pcscd.comm ]; do :; done'");
    service
}

fn as_tester(words: &str) -> String {
    format!("{NEW_CLIENT} {AS_TESTER} /run/bin/vsrm {words}")
}

#[test]
fn a_pcscd_whose_user_is_made_later_gets_the_card_and_the_agent_pays_once_through_tears() {
    on_a_new_machine(|sandbox| {
        let _service = pcscd(sandbox, AS_PCSCD, "--disable-polkit");
        let vsrm = |words: &str| sandbox.ok(&as_tester(words));
        vsrm("reader wait --reader vsrm");
        vsrm("reader doctor");
        vsrm(&format!("issue {SONG} --play --count 5 -o song.xml"));
        vsrm("install song.xml --reader vsrm");
        for (cut, left) in [("--before-write", "4"), ("--after-write", "3")] {
            vsrm(&format!("lab tear {cut} 1"));
            sandbox.leaves(left, &as_tester(&format!("use {SONG} --reader vsrm")));
        }
        vsrm("lab eject");
        vsrm("reader wait --reader vsrm --empty");
        let stranger = AS_TESTER.replace("4002", "4003");
        sandbox.ok("vsrm lab insert");
        sandbox.exits(
            1,
            &format!("echo 0084000001 | {stranger} /run/bin/vsrm script --connect /run/reader/pcscd.sock"),
        );
    });
}

#[test]
fn the_doctor_names_an_old_client_and_an_entry_that_pcscd_cannot_read() {
    on_a_new_machine(|sandbox| {
        let service = pcscd(sandbox, AS_PCSCD, "--disable-polkit");
        assert_eq!(crate::current_pcscd::problems(sandbox, ""), ["other-version"]);
        drop(service);
        sandbox.ok("chmod 600 /etc/reader.conf.d/vsrm");
        let _service = pcscd(sandbox, AS_PCSCD, "--disable-polkit");
        for doctor in [as_tester("reader doctor"), format!("{NEW_CLIENT} vsrm reader doctor")] {
            let said = sandbox.exits(1, &doctor).shows("600").out;
            assert_eq!(said.matches("problem:").count(), 1, "{said}");
        }
    });
}

#[test]
fn the_doctor_names_each_action_that_polkit_denies() {
    on_a_new_machine(|sandbox| {
        // An overlay gives polkit its folders, whether or not this machine has them.
        sandbox.ok(
            "mkdir /run/share /run/work; cp -r /run/new/usr/share/polkit-1 /run/new/usr/share/dbus-1 /run/share
             mount -t overlay overlay -o lowerdir=/usr/share,upperdir=/run/share,workdir=/run/work /usr/share
             mkdir -p /usr/share/polkit-1/rules.d
             sed '/servicehelper\\|servicedirs\\|<syslog\\|<fork/d; s,>system.d<,>/usr/share/dbus-1/system.d<,' \\
                 /usr/share/dbus-1/system.conf > bus.conf",
        );
        let _bus = sandbox.start(
            "/run/bin/dbus-daemon --config-file=bus.conf --nofork --nopidfile --print-address",
            "unix:",
        );
        sandbox.ok("chown 0 /run/pcscd");
        let _service = pcscd(sandbox, AS_ROOT, "");
        for (allowed, lacking) in
            [("none", Some(".access_pcsc;")), ("access_pcsc", Some(".access_card;")), ("access_", None)]
        {
            let rule = format!(
                "polkit.addRule(function(action) {{ if (action.id.indexOf('{allowed}') >= 0) return polkit.Result.YES; }});"
            );
            std::fs::write("/usr/share/polkit-1/rules.d/50-test.rules", rule).unwrap();
            let _polkit = sandbox.start("/run/bin/polkitd --replace", "Acquired the name");
            let doctor = as_tester("reader doctor");
            match lacking {
                Some(action) => sandbox.exits(1, &doctor).shows(action),
                None => sandbox.ok(&doctor),
            };
        }
    });
}
