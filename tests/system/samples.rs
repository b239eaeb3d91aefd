//! Files that other people's software wrote. They are not part of the project: `VSRM_SAMPLES` names their folder,
//! and further ones are in the folder of that name and `-more`.

use crate::sandbox::*;

/// The start of a file's path, the exit code of `inspect`, and what it must say. The first match counts.
const EXPECTED: &[(&str, i32, &str)] = &[
    ("bad/openipmp-generic-odrl", 4, "not OMA REL"),
    ("bad/symbian-push-badattr", 4, "token 0x15"),
    ("bad/", 4, "Mismatched end tag"),
    ("dcf1/", 0, "(image/jpeg, CBC)"),
    ("dcf2/bento4-test-001.mp4.cbc", 0, "82133 bytes"),
    ("dcf2/bento4", 4, "no odrm box"),
    ("dcf2/made-plain", 4, "it is not REL"),
    ("dcf2/made-cbc-headers", 0, "X-Custom: a b"),
    ("dcf2/made", 0, "3001 bytes"),
    ("dcf2/symbian-noenc-trunc", 4, "claims 28264 bytes"),
    ("pki/openipmp-OMACA", 0, "5585a035df90d8c13eedf9715a651928e17a76c7"),
    ("pki/", 0, "RSA 2048 bits"),
    ("rel1/libwbxml-drmrel-001", 0, "play: unlimited"),
    ("rel1/libwbxml", 4, "not valid base64"),
    ("rel1/symbian-count-million", 0, "1000000 of 1000000"),
    ("rel1/symbian-count99", 0, "execute: 99 of 99"),
    ("rel1/symbian-datetime-interval", 0, "for 15 days 10 h 30 min 20 s"),
    ("rel1/symbian-datetime-z", 0, "from 2003-05-12T15:35:56Z"),
    ("rel1/symbian-end-before-start", 0, "from 1980-01-01, expired 2020-01-01"),
    ("rel1/symbian-helper-crlf", 0, "print: for 1 s"),
    ("rel1/symbian-interval", 0, "for 7 days 20 min"),
    ("rel1/symbian-push-longcid", 0, "grant nothing"),
    (
        "rel1/symbian-push",
        0,
        "1 of 1 plays left, from 2006-03-01, expired 2006-04-30, for 30 days 10 h 30 min",
    ),
    ("rel1/symbian-simple", 0, "5 of 5 plays"),
    ("rel1/", 0, "display: unlimited"),
    ("rel2/symbian-accumulated", 0, "5 days 10 h 30 s left"),
    ("rel2/symbian-parent", 0, "for ro-parent2)ro-parent2"),
    ("rel2/symbian-timed-count", 0, "100 of 100 plays left (counted after 1 min)"),
    ("roap/symbian-roresponse", 0, "n8yu98hy0e2109eu09ewf09u (DRM 1.0, unverified)"),
    ("roap/symbian-trigger", 0, "http://ri.example.com"),
];

fn with_samples(body: impl FnOnce(&Sandbox)) {
    let Some(folder) = std::env::var_os("VSRM_SAMPLES") else {
        return eprintln!("VSRM_SAMPLES is not set, so no sample was tested");
    };
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(folder, sandbox.path("s")).unwrap();
    body(&sandbox);
}

#[test]
fn every_sample_is_read_or_refused_with_its_true_cause() {
    with_samples(|sandbox| {
        for file in sandbox.ok("cd s; ls */*").out.lines() {
            let (_, code, text) = EXPECTED
                .iter()
                .find(|(start, ..)| file.starts_with(start))
                .unwrap_or_else(|| panic!("nothing is expected of {file}"));
            sandbox.exits(*code, &format!("vsrm inspect s/{file}")).says(text);
            if file.starts_with("rel") || file.starts_with("bad") {
                sandbox.exits(*code, &format!("vsrm convert s/{file} --hex"));
            }
        }
    });
}

#[test]
fn the_further_samples_are_read_or_named_for_what_they_are() {
    with_samples(|sandbox| {
        sandbox.ok("ln -s \"$(realpath s)-more\" more");
        assert_eq!(sandbox.ok("ls more/*-*").out.lines().count(), 3, "nothing is expected of a new sample");
        sandbox
            .ok("vsrm play more/symbian-forward-lock.dm -o - | sha256sum")
            .shows("47b2140fc081bd4198762f20b0eb08c6adcb5c1da2cf82858e23d3e1cfc334c5");
        let inspected = sandbox.answer(0, "vsrm inspect more/symbian-data-length-zero.dcf");
        let container = &inspected["files"][0]["dcf"]["containers"][0];
        assert_eq!([&container["content_type"], &container["method"]], ["text/plain", "cbc"]);
        sandbox.exits(4, "vsrm inspect more/bento4-test-001.cbc.pdcf.mp4").shows("PDCF");
    });
}

#[test]
fn every_sample_with_a_known_key_decrypts() {
    with_samples(|sandbox| {
        sandbox.ok(&format!(
            "vsrm dcf unpack s/dcf2/bento4*.odf --key {KEY} -o - | cmp - s/dcf2/bento4-test-001.mp4"
        ));
        sandbox.ok("for file in s/dcf2/made-*.odf; do vsrm dcf unpack $file --key 2b7e151628aed2a6abf7158809cf4f3c -o - | cmp - s/dcf2/made-plain.txt; done");
        for (rights, content) in [("testcontent", "testcontent"), ("helper-crlf", "helper")] {
            sandbox.ok(&format!(
                "vsrm install s/rel1/symbian-{rights}.dr; vsrm play s/dcf1/symbian-{content}.dcf -o picture"
            ));
            assert!(sandbox.read("picture").starts_with(&[0xFF, 0xD8, 0xFF]));
        }
    });
}

#[test]
fn the_wbxml_samples_agree_with_wbxml2xml_and_triggers_survive_both_tables() {
    with_samples(|sandbox| {
        sandbox.ok("for file in s/rel1/*.drc; do wbxml2xml -o theirs.xml $file; a=$(vsrm convert --hex $file); b=$(vsrm convert --hex theirs.xml); [ $a = $b ]; done");
        sandbox.ok("for file in s/roap/*trigger*; do for table in draft final; do vsrm trigger encode $file --table $table -o - | vsrm trigger decode - --table $table | cmp - <(vsrm trigger decode $file); done; done");
    });
}
