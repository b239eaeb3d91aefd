//! A Linux guest in QEMU, with no network, driven by its console.

use crate::sandbox::*;

/// libccid has it in the name of our reader.
pub(crate) const READER: &str = "vsrm";

pub(crate) struct Guest(Process);

impl Guest {
    /// `devices` are QEMU's flags. The guest also has a port /dev/vport0p1 if they add one to the bus `ports`.
    pub(crate) fn boot(sandbox: &Sandbox, devices: &str) -> Self {
        let cache = concat!(env!("CARGO_TARGET_TMPDIR"), "/guest");
        sandbox.ok(&format!("[ -d guest ] || \"$ROOT\"/tests/make-guest '{cache}' guest '{VSRM}'; qemu-system-x86_64 --version"));
        let machine = "-accel tcg -m 512 -nodefaults -nic none -display none -serial stdio -device virtio-serial,id=ports";
        let system = "-kernel guest/vmlinuz -initrd guest/initrd -append 'console=ttyS0 quiet panic=-1 mitigations=off nokaslr'";
        Self(sandbox.start(&format!("qemu-system-x86_64 {machine} {system} {devices}"), "the guest is up").0)
    }

    /// Runs a line of the guest's shell, and returns its output.
    #[track_caller]
    pub(crate) fn exits(&mut self, code: i32, line: &str) -> String {
        self.0.said.clear();
        let end = self.0.answer(&format!("(set -e; {line}); echo \"exit\" \"status $?\""), "exit status");
        assert!(end.trim_end().ends_with(&format!("exit status {code}")), "`{line}`:\n{}", self.0.said);
        self.0.said.clone()
    }

    #[track_caller]
    pub(crate) fn ok(&mut self, line: &str) -> String {
        self.exits(0, line)
    }

    /// With no udevd, pcscd finds only the readers that are there when it starts.
    pub(crate) fn start_pcscd(&mut self) {
        self.ok("until grep -qs 0b /sys/bus/usb/devices/*/bInterfaceClass; do sleep 0.1; done");
        self.ok("pcscd; until vsrm reader list 2>&1 | grep -q '00 00'; do sleep 0.1; done");
    }

    pub(crate) fn reboot(&mut self) {
        self.0.answer("reboot -f", "the guest is up");
    }
}
