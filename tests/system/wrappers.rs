//! Files as their producers write them: in wrappers, and with quirks.

use crate::sandbox::*;

const CID: &str = "cid:a@example.com";

fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("cp \"$ROOT\"/tests/inputs/files/* .");
    sandbox
}

/// Writes an e-mail with Python's own package, with `file` attached under the type `kind`.
fn mail(sandbox: &Sandbox, file: &str, kind: &str) {
    let script = format!(
        "from email.message import EmailMessage
mail = EmailMessage()
mail['From'] = 'shop@example.com'
mail.set_content('Here it is.')
mail.add_attachment(open('{file}', 'rb').read(), maintype='application', subtype='{kind}', filename='{file}')
open('mail.eml', 'wb').write(mail.as_bytes())"
    );
    sandbox.write("mail.py", script);
    sandbox.ok("python3 mail.py");
}

#[test]
fn forward_locked_content_plays_and_has_no_rights_to_install() {
    let sandbox = with_files();
    assert_eq!(
        sandbox.answer(0, "vsrm inspect forward-lock.dm")["files"][0]["media"][0]["has_rights"],
        false
    );
    sandbox.ok("vsrm play forward-lock.dm -o -").shows("hello");
    sandbox.fails(4, "malformed", "vsrm install forward-lock.dm");
}

#[test]
fn a_combined_delivery_is_charged_bare_and_inside_an_email() {
    for (file, kind) in
        [("combined.dm", ""), ("mail.eml", "vnd.oma.drm.message"), ("mail.eml", "octet-stream")]
    {
        let sandbox = with_files();
        mail(&sandbox, "combined.dm", kind);
        sandbox.leaves("2", &format!("vsrm inspect {file}")).shows(CID);
        sandbox.ok(&format!("vsrm convert {file} --hex"));
        for left in ["1", "0"] {
            sandbox.leaves(left, &format!("vsrm play {file} -o out"));
            assert_eq!(sandbox.text("out"), "hello\n");
        }
        assert_eq!(sandbox.exits(3, &format!("vsrm play {file} -o -")).out, "");
    }
}

#[test]
fn a_preamble_is_passed_over_and_what_cannot_be_played_is_named() {
    let sandbox = with_files();
    sandbox.ok("{ printf 'This is a multi-part message.\\r\\n\\r\\n'; cat combined.dm; } > p.dm");
    sandbox.leaves("1", "vsrm play p.dm -o out");
    sandbox
        .exits(4, "grep -iv '^content-id' combined.dm > n.dm; vsrm play n.dm -o out")
        .says("no Content-ID");
    sandbox.exits(4, "echo '<!DOCTYPE html><p>Not found<br>' > e.dm; vsrm inspect e.dm").shows("text/html");
    sandbox.exits(4, "openssl genrsa 1024 > k.pem; vsrm inspect k.pem").says("a key, a certificate or");
}

#[test]
fn spent_rights_are_a_denial_though_rights_with_another_key_are_left() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!(
        "echo song > plain; vsrm dcf pack plain --cid cid:a -o a.odf
         vsrm issue cid:a --id other --play --key {KEY} | vsrm install -
         vsrm issue cid:a --id own --play --count 1 | vsrm install -; vsrm play a.odf -o out"
    ));
    sandbox.fails(3, "used-up", "vsrm play a.odf -o out");
}

#[test]
fn binary_content_comes_out_whole_whatever_the_boundary_and_line_ends() {
    let sandbox = Sandbox::new();
    let content: Vec<u8> = (0..=255).chain(*b"\r\n--x\r\n--(odd) =_?:'x\n\r").collect();
    for (end, last) in [("\r\n", "--\r\n"), ("\r\n", "--"), ("\n", "--\n")] {
        let head = format!(
            "--(odd) =_?:'{end}Content-type: image/gif{end}Content-Transfer-Encoding: binary{end}{end}"
        );
        sandbox.write(
            "odd.dm",
            [head.as_bytes(), &content, format!("{end}--(odd) =_?:'{last}").as_bytes()].concat(),
        );
        sandbox.ok("vsrm play odd.dm -o out");
        assert_eq!(sandbox.read("out"), content);
    }
}

#[test]
fn a_message_that_is_cut_or_hides_its_rights_gives_nothing() {
    let sandbox = with_files();
    sandbox.exits(4, "head -c -12 combined.dm | vsrm play - -o -").says("cut short");
    sandbox
        .exits(4, "sed 's/vnd.oma.drm.rights+xml/xml/' combined.dm | vsrm play - -o -")
        .says("one part of content");
    sandbox
        .exits(3, "sed 's/<a@example.com>/<b@example.com>/' combined.dm > other.dm; vsrm play other.dm -o -");
    sandbox.exits(4, "printf 'Content-Type: text/plain\\n\\nhello' | vsrm inspect -").says("no DRM message");
    let part = "--x\nContent-Type: text/plain\n\na\n";
    sandbox.write("many.dm", part.repeat(300) + "--x--\n");
    sandbox.exits(4, "vsrm inspect many.dm").says("more than 256 parts");
}

#[test]
fn a_roap_download_gives_its_rights_and_its_content() {
    let sandbox = Sandbox::new();
    sandbox.ok("echo film > plain; vsrm dcf pack plain --cid cid:f -o f.odf");
    let response = sandbox.ok("vsrm issue cid:f --play --count 2 --protect --response").out;
    let head = format!(
        "Content-Type: multipart/related; boundary=\"b\"\r\n\r\n--b\r\nContent-Type: application/vnd.oma.drm.roap-pdu+xml\r\n\r\n\
         {response}\r\n--b\r\nContent-Type: application/vnd.oma.drm.dcf\r\nContent-Transfer-Encoding: binary\r\n\r\n"
    );
    sandbox.write("download", [head.as_bytes(), &sandbox.read("f.odf"), b"\r\n--b--\r\n"].concat());
    assert_eq!(sandbox.answer(0, "vsrm install download")["installed"][0]["verified"], true);
    sandbox.leaves("1", "vsrm play download -o out");
    sandbox.ok("cmp out plain");
}

#[test]
fn rights_in_a_wap_push_are_those_of_its_body() {
    let sandbox = with_files();
    let push = sandbox.text("wap-push.hex");
    let esf = |hex: &str| sandbox.ok(&format!("echo {} | vsrm convert - --hex", hex.trim())).out;
    assert_eq!(esf(&push), esf(&push[8..]));
    assert_eq!(esf(&push), esf(&format!("0605040B8423F0{push}")));
    sandbox.ok(&format!("vsrm install wap-push.hex; vsrm use {CID} --show-key")).shows(KEY);
}

#[test]
fn the_quirks_of_real_producers_are_read() {
    let sandbox = with_files();
    let control = sandbox.ok(&format!("vsrm dcf unpack control.dcf --key {KEY} -o -")).out;
    assert_eq!(sandbox.ok(&format!("vsrm dcf unpack datalen-zero.dcf --key {KEY} -o -")).out, control);
    assert_eq!(sandbox.ok("vsrm dcf unpack clear-longer.odf -o -").out.trim_end(), "hello");
    sandbox.ok("vsrm inspect version-1.1.dr").says("read as 1.0");
    sandbox.leaves("2", "vsrm inspect empty-key.mra").shows("<ds:KeyInfo>");
    sandbox.exits(4, "vsrm inspect other-brand.bin").shows("ABCD");
    sandbox.exits(4, "vsrm inspect newline-damaged.dcf").says("shifted");
    sandbox.exits(4, "printf 'GIF89a and more' | vsrm inspect -").shows("image/gif");
}

#[test]
fn a_protected_object_verifies_when_cut_out_of_its_response_but_not_when_altered() {
    let sandbox = Sandbox::new();
    let whole = sandbox.ok("vsrm issue cid:a --play --count 3 --protect --response").out;
    let start = whole.find("protectedRO").and_then(|at| whole[..at].rfind('<')).unwrap();
    let end = whole.rfind("protectedRO>").unwrap() + "protectedRO>".len();
    let cut = whole[start..end].replace(" xmlns:roap=\"urn:oma:bac:dldrm:roap-1.0\"", "");
    sandbox.write("cut.ro", &cut);
    sandbox.write("altered.ro", cut.replace(">3<", ">4<"));
    sandbox.fails(4, "unverified", "vsrm install altered.ro");
    sandbox.ok("vsrm install cut.ro");
    sandbox.leaves("3", "vsrm list");
}

#[test]
fn a_domain_may_be_named_in_nokias_spelling() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device join home-001; vsrm trigger leave home-001 > leave.xml");
    sandbox.ok(
        "sed 's/roap:domainID/roap:DomainIdentifier/g' leave.xml > other.xml; ! cmp -s leave.xml other.xml",
    );
    sandbox.ok("vsrm trigger verify other.xml");
}

#[test]
fn rights_that_differ_in_their_key_are_two_and_play_takes_those_that_fit() {
    let sandbox = with_files();
    sandbox.ok("vsrm install count-key-a.dr; vsrm install count-key-b.dr");
    sandbox.exits(3, "vsrm install count-key-b.dr");
    sandbox.ok("vsrm play control.dcf -o -; vsrm play control.dcf -o -").shows("hello");
    let mut left: Vec<_> = sandbox.remaining("").into_iter().map(|(_, count)| count).collect();
    left.sort_unstable();
    assert_eq!(left, [0, 2]);
}
