//! Inputs that once gave a wrong result in silence, or that people have in another form than ours.

use crate::answers::values_of;
use crate::sandbox::*;

const RIGHTS: &str = "Content-Type: application/vnd.oma.drm.rights+xml";

/// A combined delivery of rights to play `url` twice, and content with these headers.
fn combined(sandbox: &Sandbox, url: &str, headers: &str, content: &str) {
    let rights = sandbox.ok(&format!("vsrm issue '{url}' --play --count 2 --no-key")).out;
    sandbox.write(
        "c.dm",
        format!("--b\r\n{RIGHTS}\r\n\r\n{rights}\r\n--b\r\n{headers}\r\n\r\n{content}\r\n--b--\r\n"),
    );
}

#[test]
fn multipart_content_plays_as_the_whole_body_however_many_parts_it_has() {
    let sandbox = Sandbox::new();
    let body = "--in\r\nContent-Type: text/plain\r\n\r\nhello\r\n".repeat(1000) + "--in--";
    combined(&sandbox, "cid:c", "Content-Type: multipart/related; boundary=in\r\nContent-ID: <c>", &body);
    sandbox.leaves("1", "vsrm play c.dm -o out");
    assert_eq!(sandbox.text("out"), body);
}

#[test]
fn an_encoding_is_undone_however_its_header_is_written_or_else_refused() {
    let sandbox = Sandbox::new();
    let message = |header: &str| {
        sandbox.write("a.dm", format!("--b\nContent-Type: text/plain\n{header}\n\naGk=\n--b--"))
    };
    for value in
        [": base64 ", ":\tBASE64\t", " : base64", ": base64 (by a mailer)", ": \"base64\";", ":\n base64"]
    {
        message(&format!("Content-Transfer-Encoding{value}"));
        assert_eq!(sandbox.ok("vsrm play a.dm -o -").out, "hi", "{value:?}");
    }
    message("Content-Transfer-Encoding: x-uuencode");
    sandbox.exits(4, "vsrm play a.dm -o -").shows("x-uuencode");
}

#[test]
fn a_content_id_finds_its_rights_whichever_of_them_is_percent_encoded() {
    for (url, id) in
        [("cid:a%2Fb@x", "a/b@x"), ("cid:a%40x", "a@x"), ("cid:a/b", "a%2Fb"), ("cid:50%25", "50%")]
    {
        let sandbox = Sandbox::new();
        combined(&sandbox, url, &format!("Content-Type: text/plain\r\nContent-ID: <{id}>"), "hello");
        sandbox.leaves("1", "vsrm play c.dm -o out");
    }
}

#[test]
fn the_limits_of_a_wrapper_hold_for_the_whole_file() {
    let sandbox = Sandbox::new();
    let long = " =?a?=b".repeat(100_000);
    sandbox.write("header.eml", format!("Content-Type: text/plain; name={long}\n\nx"));
    sandbox.exits(4, "vsrm inspect header.eml").says("Content-Type header passes the limit");
    sandbox.write("subject.dm", format!("--b\nContent-Type: text/plain\nSubject:{long}\n\nx\n--b--"));
    sandbox.ok("vsrm inspect subject.dm");

    let message = format!("--b\n{RIGHTS}\n\nx\n").repeat(200);
    let part = format!("--m\nContent-Type: application/vnd.oma.drm.message\n\n{message}--b--\n");
    sandbox.write("parts.eml", format!("Content-Type: multipart/mixed; boundary=m\n\n{part}{part}--m--"));
    sandbox.exits(4, "vsrm inspect parts.eml").says("more than 256 parts");
}

#[test]
fn our_json_is_read_whatever_its_names_are_and_what_it_ignores_costs_no_memory() {
    let sandbox = Sandbox::new();
    let json = sandbox
        .ok("vsrm issue cid:a --id vsrm_a --play -o vsrm_a.xml >&2; vsrm convert vsrm_a.xml --json")
        .out;
    let filler = format!("\"notes\":[{}0],", "{\"\":0},".repeat(1_000_000));
    sandbox.write("outside.json", json.replacen('{', &format!("{{{filler}"), 1));
    sandbox.write("inside.json", json.replacen("\"esf\":{", &format!("\"esf\":{{{filler}"), 1));
    sandbox.write("t", format!("{{\"vsrm_trace\":1}}\n{{{filler}\"session\":1}}\n"));
    sandbox.ok("ulimit -v 524288; vsrm inspect outside.json").shows("vsrm_a");
    sandbox.exits(4, "ulimit -v 524288; vsrm inspect inside.json").says("values");
    sandbox.exits(4, "ulimit -v 524288; vsrm trace t").says("values");
}

#[test]
fn a_pushed_trigger_is_read_like_a_bare_one() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device join home-001; vsrm trigger leave home-001 > t.xml; vsrm trigger encode t.xml -o t.wbxml");
    let named = b"\x01\x06\x29application/vnd.oma.drm.roap-trigger+xml\0";
    for (header, file) in
        [(&b"\x01\x06\x03\xCC\xAF\x88"[..], "t.xml"), (named, "t.xml"), (b"\x01\x06\x01\xCC", "t.wbxml")]
    {
        sandbox.write("push", [header, &sandbox.read(file)].concat());
        sandbox.ok("vsrm inspect push; vsrm trigger verify push").shows("leaveDomain");
    }
}

#[test]
fn a_push_in_several_sms_is_joined_in_any_order_and_a_missing_one_is_named() {
    let sandbox = Sandbox::new();
    let push = sandbox.ok("cat \"$ROOT\"/tests/inputs/files/wap-push.hex").out.trim().to_owned();
    let third = push.len() / 6 * 2;
    let pieces = [&push[..third], &push[third..2 * third], &push[2 * third..]];
    let convert = |lines: &[String]| {
        sandbox.write("in", lines.join("\r\n"));
        sandbox.run("vsrm convert in --hex")
    };
    let whole = convert(std::slice::from_ref(&push)).out;
    for header in ["0B05040B8423F000032A03", "0C0804012A03"] {
        let sms = |number: usize| match header.len() {
            22 => format!("{header}{number:02}{}", pieces[number - 1]),
            _ => format!("{header}{number:02}05040B8423F0{}", pieces[number - 1]),
        };
        assert_eq!(convert(&[sms(3), sms(1), sms(2), sms(1)]).out, whole);
        assert_eq!(convert(&[[sms(1), sms(2), sms(3)].join("\r")]).out, whole);
        convert(&[sms(3), sms(1)]).says("SMS 2 of the 3");
        convert(&[sms(1), sms(2).replacen("2A", "2B", 1), sms(3)]).says("another message");
        sandbox.write("one", hex::decode(sms(1)).unwrap());
        sandbox.exits(4, "vsrm inspect one").says("SMS 1 of the 3");
    }
}

#[test]
fn wbxml_whose_names_have_lost_their_prefixes_is_read_and_grants_no_more() {
    let sandbox = Sandbox::new();
    let doctype = r#"<!DOCTYPE o-ex:rights PUBLIC "-//OMA//DTD DRMREL 1.0//EN" "DRMREL10.dtd">"#;
    for (terms, actions) in [("--count 2", &["play"][..]), ("--accumulated 1h", &[])] {
        let xml = sandbox
            .ok(&format!("vsrm issue cid:a --rel-version 1.0 --forbidden --no-key --play {terms}"))
            .out;
        sandbox.write("r.xml", xml.replacen("<o-ex:rights", &format!("{doctype}<o-ex:rights"), 1));
        let read = sandbox.answer(0, "xml2wbxml -o r.drc r.xml; vsrm inspect r.drc");
        assert_eq!(values_of("action", &read), actions);
        assert_eq!(values_of("remaining", &read), vec![2; actions.len()]);
    }
}

#[test]
fn what_is_only_guessed_or_beyond_its_version_is_said_to_be() {
    let sandbox = Sandbox::new();
    sandbox.write("noise", [0xA5; 184]);
    sandbox.ok("vsrm inspect noise").says("a guess by its length");
    for (terms, lacking) in
        [("--accumulated 1h", "accumulated"), ("--count 1 --shared", "share"), ("--protect", "protected")]
    {
        sandbox
            .ok(&format!("vsrm issue cid:a --rel-version 1.0 --play {terms}"))
            .shows("REL 1.0")
            .says(lacking);
    }
    assert_eq!(
        sandbox.ok("vsrm issue cid:a --rel-version 1.0 --play --count 1 --interval 1d --until 2040-1-1").err,
        ""
    );
}

#[test]
fn a_group_key_is_under_the_contents_own_method() {
    let sandbox = Sandbox::new();
    let content_key = "ab".repeat(16);
    for (method, length) in [("ctr", 32), ("cbc", 48)] {
        sandbox.ok(&format!(
            "echo hi > p; vsrm dcf pack p --method {method} --key {content_key} --group g --group-key {KEY} -o g.odf"
        ));
        let file = sandbox.read("g.odf");
        let start = file.windows(4).position(|name| name == b"grpi").unwrap() + 14;
        let (iv, sealed) = file[start..start + length].split_at(16);
        sandbox.write("sealed", sealed);
        sandbox.ok(&format!(
            "openssl enc -d -aes-128-{method} -K {KEY} -iv {} -in sealed -out key",
            hex::encode(iv)
        ));
        assert_eq!(hex::encode(sandbox.read("key")), content_key);
    }
}

#[test]
fn an_interpreter_line_is_passed_over_and_another_tools_script_is_named() {
    let sandbox = Sandbox::new();
    sandbox.ok("printf '#! /usr/bin/env scriptor\\n0084000004\\n#= * 9000' | vsrm script --fresh");
    for (line, tool) in
        [("powerup;", "apdutool"), ("/send 00A40400", "JCOP"), ("establish_context", "GPShell")]
    {
        sandbox.exits(4, &format!("echo '{line}' | vsrm script --fresh")).shows(tool);
    }
    sandbox.exits(2, "vsrm card create --open --profile t0 --atr 3B801001").shows("TA2");
}
