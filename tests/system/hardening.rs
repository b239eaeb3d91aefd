//! Bad surroundings and oversized input: a clear error, and nothing lost.

use crate::sandbox::*;

#[test]
fn a_full_disk_refuses_the_use_and_loses_nothing() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.ok(
            "mkdir home small; mount -t tmpfs -o size=2m tmpfs home; mount -t tmpfs -o size=64k tmpfs small",
        );
        sandbox.install_count(1000, "");
        sandbox.ok(&format!(
            "head -c 1000000 /dev/zero > plain; vsrm dcf pack plain --cid {SONG} --key {KEY} -o song.odf"
        ));
        sandbox.exits(1, "vsrm play song.odf -o small/out").shows("No space left");
        let mut left = 1000;
        for served in [false, true] {
            let _daemon = served.then(|| sandbox.serve(""));
            sandbox.exits(1, "cat /dev/zero > home/filler");
            let failed = std::iter::repeat_with(|| sandbox.run(&format!("vsrm use {SONG}")))
                .take(50)
                .find(|ran| {
                    ran.code != Some(0) || {
                        left -= 1;
                        false
                    }
                })
                .unwrap();
            assert!(failed.code == Some(1), "{failed:?}");
            assert!(
                ["full", "space", "store failed"].iter().any(|word| failed.err.contains(word)),
                "{failed:?}"
            );
            sandbox.ok("rm home/filler");
            assert_eq!(sandbox.remaining(""), [("card".into(), left)]);
        }
        assert_eq!(sandbox.ok("ls -A small; umount -l home small").out, "");
    });
}

#[test]
fn a_read_only_home_is_named_and_unharmed() {
    in_namespaces(|| {
        let sandbox = Sandbox::new();
        sandbox.install_count(3, "");
        sandbox.ok("mount --bind home home; mount -o remount,ro,bind home");
        sandbox.exits(1, &format!("vsrm use {SONG}")).shows("default.db").says("must be writable");
        sandbox.exits(1, "vsrm list --home home/new").shows("Read-only file system");
        sandbox.exits(1, "vsrm serve").shows("Read-only file system");
        sandbox.ok("vsrm convert song.rel.xml --hex; umount home");
        assert_eq!(sandbox.remaining(""), [("card".into(), 3)]);
    });
}

#[test]
fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() {
    let sandbox = Sandbox::new();
    sandbox.install_count(3, "");
    for store in ["home/cards/default.db", "home/devices/default.db"] {
        let sound = sandbox.read(store);
        rusqlite::Connection::open(sandbox.path(store))
            .unwrap()
            .pragma_update(None, "user_version", 3)
            .unwrap();
        let scrambled = [&sound[..4096], &vec![0xAA; sound.len() - 4096]].concat();
        for (bytes, cause) in [
            (sandbox.read(store), "has version 3"),
            (scrambled, "damaged"),
            (sound[..5000].to_vec(), "damaged"),
            (b"not a database, whatever its name".repeat(9), "damaged"),
            (Vec::new(), "damaged"),
        ] {
            sandbox.write(store, &bytes);
            sandbox.exits(1, &format!("vsrm use {SONG}")).shows(store).says(cause);
            assert!(sandbox.read(store) == bytes);
        }
        sandbox.write(store, sound);
    }
    assert_eq!(sandbox.remaining(""), [("card".into(), 3)]);
}

#[test]
fn input_past_a_limit_is_refused_under_a_cap_on_memory_and_time() {
    let sandbox = Sandbox::new();
    let entities: String = (1..30).map(|n| format!("<!ENTITY e{n} \"&e{0};&e{0};\">", n - 1)).collect();
    let packed = |text: &str| hex::decode(text.replace(' ', "")).unwrap();
    sandbox.write(
        "laughs.xml",
        format!("<!DOCTYPE r [<!ENTITY e0 \"ha\">{entities}]><o-ex:rights>&e29;</o-ex:rights>"),
    );
    sandbox.write("deep.xml", "<a>".repeat(1_000_000));
    sandbox.write("wide.xml", format!("<o-ex:rights>{}</o-ex:rights>", "<a/>".repeat(4_000_000)));
    sandbox.write("opaque.wbxml", packed("03136a00 45 c3 8f ff ff ff 7f"));
    sandbox
        .write("box.odf", packed("0000000c 66747970 6f646366 00000001 6f64726d 7fffffffffffffff 00000000"));
    sandbox.write("count.esf", packed("ff01 ffff 03"));
    sandbox.write("mask.bcro", packed(&format!("20 0041 0a 12 d3 {}", "ff".repeat(62))));
    sandbox.write("huge.apdu", format!("#!set a {{2000000*00}}\n#!set b {}", "{a}".repeat(10_000)));
    for (code, words, cause) in [
        (4, "inspect /dev/zero", "limit of 16 MiB"),
        (4, "convert --hex laughs.xml", "ntit"),
        (4, "convert --hex deep.xml", "elements"),
        (4, "convert --hex wide.xml", "elements"),
        (4, "trigger decode opaque.wbxml", "ends too soon"),
        (4, "inspect box.odf", "claims 9223372036854775807 bytes"),
        (4, "inspect count.esf", "needs 65535 bytes"),
        (4, "inspect mask.bcro", "limit of 16777216 devices"),
        (4, "script --fresh /dev/zero", "limit of 16 MiB"),
        (1, "script --fresh huge.apdu", "longer than the limit"),
        (4, "trace /dev/zero", "not a vsrm trace"),
        (4, "lab import /dev/zero copy", "not a usable card image"),
    ] {
        sandbox.exits(code, &format!("prlimit --as=300000000 --cpu=20 vsrm {words}")).says(cause);
    }
}

#[test]
fn many_rights_become_json_in_bounded_memory_and_files_with_a_name_each() {
    use srm_core::{Action, Asset, Constraint, Esf, Permission};

    let sandbox = Sandbox::new();
    let esf = |number: u32| {
        let mut esf = Esf::new(format!("ro-{number}"));
        esf.assets.push(Asset::new("cid:a", Some([7; 16].into())));
        esf.permissions.push(Permission::of(Action::Play, vec![Constraint::count(5)]));
        esf.to_bytes().unwrap()
    };
    sandbox.write("many.esf", (0..40_000).flat_map(esf).collect::<Vec<_>>());
    let limited = "prlimit --as=300000000 vsrm convert many.esf --json";
    sandbox.ok(&format!("{limited} >many.json && test $(grep -o '\"hex\"' many.json | wc -l) = 40000"));

    sandbox.write("a.esf", [0, 1, 2].map(esf).concat());
    sandbox.write("a-2.esf", esf(3));
    sandbox.ok("vsrm convert a-2.esf a.esf -o out/; cd out; ls a-2.esf a.esf a-3.esf a-4.esf");
}
