use crate::sandbox::*;

fn with_content(length: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    let mut plain = vec![0; length];
    srm_core::Random::insecure_seeded(1).fill(&mut plain);
    sandbox.write("plain", plain);
    sandbox
}

#[test]
fn openssl_decrypts_what_we_pack_and_we_decrypt_what_it_encrypts() {
    let sandbox = with_content(300_001);
    for (mode, stored) in [("cbc", 300_016), ("ctr", 300_001)] {
        sandbox.ok(&format!("vsrm dcf pack plain --method {mode} --key {KEY} -o ours.odf"));
        let file = sandbox.read("ours.odf");
        let head = &file[..file.len() - stored - 16];
        let iv = hex::encode(&file[file.len() - stored - 16..][..16]);
        sandbox.ok(&format!(
            "tail -c {stored} ours.odf | openssl enc -d -aes-128-{mode} -K {KEY} -iv {iv} | cmp - plain"
        ));
        // This counter carries through all sixteen bytes.
        let iv = [0xFF; 16];
        sandbox
            .ok(&format!("openssl enc -aes-128-{mode} -K {KEY} -iv {} -in plain -out body", hex::encode(iv)));
        sandbox.write("theirs.odf", [head, &iv, &sandbox.read("body")].concat());
        sandbox.ok(&format!("vsrm dcf unpack theirs.odf --key {KEY} -o - | cmp - plain"));
    }
}

#[test]
fn play_pays_once_and_a_denied_or_damaged_play_costs_nothing_and_leaves_nothing() {
    let sandbox = with_content(5000);
    sandbox.ok("vsrm dcf pack plain --cid cid:a -o a.odf; head -c 4000 a.odf > cut.odf; mkdir out; vsrm issue cid:a --display --count 1 --protect | vsrm install -");
    let mut file = sandbox.read("a.odf");
    let padding = file.len() - 17;
    file[padding] ^= 0x40;
    sandbox.write("end.odf", file);
    sandbox.fails(4, "malformed", "vsrm play cut.odf -o out/x");
    sandbox.fails(4, "unverified", "vsrm play end.odf -o out/x");
    sandbox.exits(3, "vsrm play a.odf --action print -o out/x");
    for output in ["missing/x", "missing/", &"x".repeat(300)] {
        sandbox.exits(1, &format!("vsrm play a.odf -o {output}")).shows(output);
    }
    sandbox.exits(2, "vsrm play a.odf -o - --json");
    assert_eq!(
        (sandbox.ok("ls -A out").out, sandbox.remaining("")),
        (String::new(), vec![("card".into(), 1)])
    );
    let played = sandbox.leaves("0", "vsrm play a.odf -o out/x").json();
    assert_eq!(played["action"], "display");
    sandbox.ok("cmp out/x plain");
    sandbox.fails(3, "used-up", "vsrm play a.odf -o out/x");
    sandbox.ok("cmp out/x plain");
}

#[test]
fn content_opens_under_group_rights_embedded_rights_or_none() {
    let sandbox = with_content(100);
    sandbox.ok(
        "vsrm issue gid:album --play | vsrm install -; vsrm dcf pack plain --group gid:album -o grouped.odf",
    );
    sandbox.ok("vsrm issue cid:e --play --count 1 --protect -o ro.xml; vsrm dcf pack plain --cid cid:e --embed ro.xml -o embedded.odf; vsrm dcf pack plain --method clear -o clear.odf");
    sandbox.ok("for file in grouped embedded clear; do vsrm play $file.odf -o - | cmp - plain; done");
    sandbox.exits(3, "vsrm play embedded.odf -o out");
}

#[test]
fn wbxml2xml_reads_a_drc_file_as_we_do() {
    let sandbox = Sandbox::new();
    let text = |text: &str| format!("03 {} 00 01", hex::encode(text));
    let version = text("1.0");
    let id = text("cid:a");
    let start = text("2030-01-01T00:00:00");
    let end = text("2031-01-01T00:00:00");
    let length = text("P1D");
    // Every tag of the code table is in it.
    let drc = format!(
        "030e6a00 c5 05 85 06 86 07 87 01 46 47 {version} 01 49 4a 46 48 {id} 01 4b 4c c3 10 {KEY} 01 01 01 4d 0e 0f 10 51 52 53 {} 54 55 {start} 56 {end} 01 57 {length} 01 01 01 01 01",
        text("2")
    );
    sandbox.write("rights.drc", hex::decode(drc.replace(' ', "")).unwrap());
    let lines = sandbox
        .ok("wbxml2xml -o theirs.xml rights.drc >&2; vsrm convert --hex rights.drc theirs.xml")
        .shows(KEY)
        .out;
    assert_eq!(lines, lines.split_inclusive('\n').next().unwrap().repeat(2));
}

#[test]
fn a_play_whose_reader_leaves_early_is_charged_its_time() {
    let sandbox = with_content(1_000_000);
    sandbox.ok(
        "vsrm dcf pack plain --cid cid:a -o a.odf; vsrm issue cid:a --play --accumulated 1h | vsrm install -",
    );
    sandbox.exits(1, "vsrm play a.odf --for 20m -o - | head -c 10");
    sandbox.leaves("2400s", "vsrm list");
}
