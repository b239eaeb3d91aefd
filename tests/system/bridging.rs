//! Cards that are not ours, in real readers.

use rustix::process::Signal;

use crate::pcsc::{OWN, VPCD, pcscd, pyscard, wait};
use crate::sandbox::*;

fn vicc(sandbox: &Sandbox) -> Process {
    let card = crate::simulators::vicc(sandbox, "", "started");
    wait(sandbox, VPCD, "");
    card
}

/// Another program that keeps the card to itself until it is dropped.
pub(crate) fn holder(sandbox: &Sandbox, mode: &str) -> Process {
    let body = format!(
        "from smartcard.scard import *\nimport signal\n_, context = SCardEstablishContext(0)\n\
         result, card, _ = SCardConnect(context, '{OWN}', SCARD_SHARE_{mode}, 3)\n\
         print('holding', result | SCardBeginTransaction(card), flush=True)\nsignal.pause()"
    );
    sandbox.write("hold.py", body);
    let (process, line) = sandbox.start("/usr/bin/python3 hold.py", "holding");
    assert_eq!(line, "holding 0");
    process
}

#[test]
fn vicc_in_one_pcscd_shows_in_the_readers_of_another_and_can_be_made_to_fail() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _near = pcscd(&sandbox, 1, "/dev/null:0x8C7B");
        let card = vicc(&sandbox);
        let atr = sandbox.ok(&format!("opensc-tool -r '{VPCD}' -a")).out;
        let _bridge = sandbox.start("vsrm bridge --reader 'PCD 00 00' --listen $PWD/bridge.sock", "ready");

        let other =
            "unshare -mn sh -c 'ip link set lo up; mount -t tmpfs tmpfs /run; exec pcscd -f -i -c $PWD/conf'";
        let (far, _) = sandbox.start(other, "daemon ready");
        let there = format!("nsenter -t {} -m -n --wd=$PWD", far.id());
        sandbox.ok(&format!("{there} vsrm card attach default --connect bridge.sock"));
        let _daemon = sandbox.start(&format!("{there} vsrm serve --vpcd --trace t"), "ready on");
        let wait_there = |flags: &str| {
            [OWN, VPCD].iter().for_each(|reader| {
                drop(sandbox.ok(&format!("{there} vsrm reader wait --reader '{reader}' {flags}")))
            });
        };
        wait_there("");
        sandbox.write("s.apdu", "reset\n00 84 00 00 08\n#= {:8} 90 00\n00 A4 00 0C 02 3F 00\n#= 6A 82\n");
        sandbox.ok("vsrm lab fault --status 6A82 --header '00 A4 00 ??'");
        for reader in [OWN, VPCD] {
            assert_eq!(sandbox.ok(&format!("{there} opensc-tool -r '{reader}' -a")).out, atr);
            sandbox.ok(&format!("{there} vsrm script s.apdu --reader '{reader}'"));
        }
        sandbox.ok("vsrm trace t").shows("GET CHALLENGE").says("by=file id");
        drop(card);
        wait_there("--empty");
        let _card = vicc(&sandbox);
        wait_there("");
    });
}

#[test]
fn our_driver_reaches_a_bridge_by_tcp_and_the_chosen_protocol_is_passed_on() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok("vsrm card create --open --atr 3B80800101");
        let _daemon = sandbox.serve("");
        drop(pcscd(&sandbox, 1, ""));
        sandbox.ok("rm /run/pcscd/*; vsrm reader conf --library driver.so --connect 7816 | sed 's/\"vsrm\"/\"far\"/' > conf/far");
        let _service = pcscd(&sandbox, 1, "");
        let near = sandbox.ok("vsrm reader list | grep vsrm").out;
        let _bridge =
            sandbox.start(&format!("vsrm bridge --reader '{}' --listen 7816", near.trim()), "ready");
        wait(&sandbox, "far", "");
        sandbox.write("select.apdu", "00A4040008F053524D4553460100");
        for way in ["--connect 7816", "--reader far"] {
            sandbox.ok(&format!("vsrm script select.apdu {way} -p T=0")).shows("< 61 20");
            sandbox.ok(&format!("vsrm script select.apdu {way} -p T=1")).shows("< 6F 1E");
        }
    });
}

#[test]
fn a_busy_reader_is_waited_for_and_an_idle_bridge_lets_go_of_it() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        let _daemon = sandbox.serve("");
        let _service = pcscd(&sandbox, 1, "");
        for mode in ["SHARED", "EXCLUSIVE"] {
            let held = holder(&sandbox, mode);
            sandbox.exits(1, "vsrm card info --reader vsrm --wait 0s").says("is busy");
            let (mut waiting, _) =
                sandbox.start("vsrm card info --reader vsrm --wait 1h", "which another program has");
            drop(held);
            waiting.wait_for("0 ESFs");
        }

        let (mut bridge, _) = sandbox.start("vsrm bridge --reader vsrm --wait 1h", "ready");
        let mut idle =
            srm_client::transport::Socket::new(srm_io::Address::Unix(sandbox.path("home/bridge.sock")), None);
        srm_client::transport::Transport::reset(&mut idle).unwrap();
        assert_eq!(pyscard(&sandbox, OWN, "print(send('0084000001')[0])"), "0\n");
        drop(idle);
        sandbox.ok("vsrm card info --connect home/bridge.sock");
        let exclusive = "SCardDisconnect(card, 0)\nwhile SCardConnect(context, reader, SCARD_SHARE_EXCLUSIVE, 3)[0]: pass";
        pyscard(&sandbox, OWN, &format!("import signal\nsignal.alarm(60)\n{exclusive}"));

        let _held = holder(&sandbox, "SHARED");
        let _client =
            sandbox.start("sh -c 'echo started; exec vsrm card info --connect home/bridge.sock'", "started");
        bridge.wait_for("which another program has");
        assert_eq!(bridge.stop(Signal::TERM).0, Some(0));
    });
}
