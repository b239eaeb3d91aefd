//! Protected rights objects against xmlsec1, xmllint and openssl, both ways.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::answers::values_of;
use crate::sandbox::*;

const DS: &str = "http://www.w3.org/2000/09/xmldsig#";
const PSS: &str = "-sha1 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:20";
const WRAP: &str = "openssl enc -id-aes128-wrap -iv A6A6A6A6A6A6A6A6";
const KDF: &str = "$( (cat z; printf '\\0\\0\\0\\1') | sha1sum | cut -c1-32)";

fn inside<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    text.split_once(start).unwrap().1.split_once(end).unwrap().0
}

fn decoded(text: &str, element: &str) -> Vec<u8> {
    STANDARD.decode(inside(text, &format!("<{element}"), "</").split_once('>').unwrap().1).unwrap()
}

/// xmlsec1 knows a signature only under its standard name. Exclusive canonical form makes the renaming harmless.
fn as_standard(text: &str, element: &str) -> String {
    text.replace(&format!("<{element}>"), &format!("<s:Signature xmlns:s=\"{DS}\">"))
        .replace(&format!("</{element}>"), "</s:Signature>")
}

fn without_key_info(text: &str) -> String {
    let at = text.find("<s:Signature").unwrap();
    text[..at].to_owned()
        + &text[at..].replacen(
            &format!("<ds:KeyInfo{}</ds:KeyInfo>", inside(&text[at..], "<ds:KeyInfo", "</ds:KeyInfo>")),
            "",
            1,
        )
}

fn device_key(sandbox: &Sandbox) {
    let settings = srm_lab::Home::new(sandbox.path("home")).device("default").unwrap().settings().unwrap();
    sandbox.write("device.key", settings.identity.key().to_pem());
}

#[test]
fn other_programs_open_and_verify_what_we_issue() {
    let sandbox = Sandbox::new();
    let object = sandbox.ok(&format!("vsrm issue {SONG} --key {KEY} --play --count 3 --protect")).out;
    device_key(&sandbox);
    let transported = decoded(object.split_once("<encKey").unwrap().1, "xenc:CipherValue");
    sandbox.write("c1", &transported[..256]);
    sandbox.write("c2", &transported[256..]);
    sandbox.write("wrapped", decoded(&object, "xenc:CipherValue"));
    sandbox.ok(&format!("openssl pkeyutl -decrypt -inkey device.key -pkeyopt rsa_padding_mode:none -in c1 -out z; {WRAP} -d -K {KDF} -in c2 -out keys; head -c 16 keys > mac.key"));
    sandbox.ok(&format!("{WRAP} -d -K {} -in wrapped -out cek", hex::encode(&sandbox.read("keys")[16..])));
    assert_eq!(hex::encode(sandbox.read("cek")), KEY);

    sandbox.write("mac.xml", without_key_info(&as_standard(&object, "mac")));
    let verify = "xmlsec1 --verify --hmackey mac.key --id-attr:id urn:oma:bac:dldrm:roap-1.0:ro";
    sandbox.ok(&format!("{verify} mac.xml"));
    sandbox.exits(1, &format!("sed 's/>3</>4</' mac.xml > altered.xml; {verify} altered.xml"));

    let signature = inside(&object, "<signature>", "</signature>");
    sandbox.write(
        "info.xml",
        format!("<ds:SignedInfo{}</ds:SignedInfo>", inside(signature, "<ds:SignedInfo", "</ds:SignedInfo>")),
    );
    sandbox.write("rights.xml", format!("<rights {}</rights>", inside(&object, "<rights ", "</rights>")));
    sandbox.write("signature", decoded(signature, "ds:SignatureValue"));
    sandbox.ok(&format!("openssl x509 -in home/pki/issuer.crt -pubkey -noout > issuer.pub; xmllint --exc-c14n info.xml | openssl dgst {PSS} -verify issuer.pub -signature signature"));
    assert_eq!(
        sandbox.ok("xmllint --exc-c14n rights.xml | sha1sum").out[..40],
        hex::encode(decoded(signature, "ds:DigestValue"))
    );
}

#[test]
fn we_open_and_verify_what_other_programs_issue() {
    let sandbox = Sandbox::new();
    device_key(&sandbox);
    sandbox.write("cek", hex::decode(KEY).unwrap());
    sandbox.write("keys", [[0x11; 16], [0x22; 16]].concat());
    sandbox.ok(&format!(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout ri.key -out ri.crt -subj /CN=shop -CA home/pki/ca.crt -CAkey home/pki/ca.key
         openssl pkey -in ri.key -pubout -outform DER | openssl dgst -sha1 -binary > ri.id
         (printf '\\0'; openssl rand 255) > z; head -c 16 keys > mac.key
         (openssl pkeyutl -encrypt -inkey device.key -pkeyopt rsa_padding_mode:none -in z; {WRAP} -K {KDF} -in keys) > transported
         {WRAP} -K {} -in cek -out wrapped",
        "22".repeat(16)
    ));
    let base64 = |name: &str| STANDARD.encode(sandbox.read(name));
    let cipher =
        |name| format!("<x:CipherData><x:CipherValue>\n{}\n</x:CipherValue></x:CipherData>", base64(name));
    let xenc = "xmlns:x='http://www.w3.org/2001/04/xmlenc#'";
    let canonical = "Algorithm='http://www.w3.org/2001/10/xml-exc-c14n#'";
    let info = |method: &str, id: &str, digest: &str| {
        format!(
            "<d:SignedInfo xmlns:d='{DS}'> <d:CanonicalizationMethod {canonical}/><d:SignatureMethod Algorithm='{method}'/><d:Reference URI='#{id}'><d:Transforms><d:Transform {canonical}/></d:Transforms><d:DigestMethod Algorithm='{DS}sha1'/><d:DigestValue>{digest}</d:DigestValue></d:Reference></d:SignedInfo>"
        )
    };
    let song = sandbox.text("song.rel.xml");
    let rights = song[song.find("<o-ex:rights").unwrap()..]
        .replace("<o-ex:rights ", "<o-ex:rights o-ex:id='R' ")
        .replace(
            "<ds:KeyValue>AAECAwQFBgcICQoLDA0ODw==</ds:KeyValue>",
            &format!("<x:EncryptedKey {xenc}>{}</x:EncryptedKey>", cipher("wrapped")),
        );
    sandbox.write("rights.xml", &rights);
    sandbox.ok("xmllint --exc-c14n rights.xml | openssl dgst -sha1 -binary > digest");
    sandbox.write(
        "info.xml",
        info(
            "http://www.rsasecurity.com/rsalabs/pkcs/schemas/pkcs-1#rsa-pss-default",
            "R",
            &base64("digest"),
        ),
    );
    sandbox.ok(&format!("xmllint --exc-c14n info.xml | openssl dgst {PSS} -sign ri.key -out signature"));
    let signed = format!(
        "<signature>{}<SignatureValue xmlns='{DS}'>{}</SignatureValue></signature>",
        sandbox.text("info.xml"),
        base64("signature")
    );
    for signature in ["", &signed] {
        let method = "http://www.rsasecurity.com/rsalabs/pkcs/schemas/pkcs-1#rsaes-kem-kdf2-kw-aes128";
        let ro = format!(
            "<r:ro version='1.0' id='foreign'><riID><keyIdentifier><hash>{}</hash></keyIdentifier></riID>\n{rights}{signature}<encKey><x:EncryptionMethod Algorithm='{method}'/>{}</encKey></r:ro>",
            base64("ri.id"),
            cipher("transported")
        );
        let mac = format!(
            "<mac>{}<SignatureValue xmlns='{DS}'/></mac>",
            info(&format!("{DS}hmac-sha1"), "foreign", "")
        );
        sandbox.write("template.xml", as_standard(&format!("<r:protectedRO xmlns:r='urn:oma:bac:dldrm:roap-1.0' {xenc} xmlns:unused='urn:x'>{ro}{mac}</r:protectedRO>"), "mac"));
        sandbox.ok("xmlsec1 --sign --hmackey mac.key --id-attr:id urn:oma:bac:dldrm:roap-1.0:ro template.xml | sed 's/s:Signature\\b/mac/g' > ro.xml");
        let inspect = "vsrm inspect ro.xml --issuer-cert ri.crt --show-keys";
        let rights = &sandbox.answer(0, inspect)["files"][0]["rights"][0];
        assert_eq!(rights["esf"]["id"], "foreign");
        assert_eq!(rights["verified"], !signature.is_empty());
        sandbox.ok(inspect).shows(KEY);
    }
    sandbox.fails(4, "unverified", "vsrm install ro.xml");
}

#[test]
fn xmlsec1_verifies_our_leave_domain_trigger_and_we_verify_its() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device join home-001; vsrm trigger leave home-001 > leave.xml");
    let trigger = sandbox.text("leave.xml");
    let domain = srm_lab::Home::new(sandbox.path("home")).domain("home-001").unwrap();
    sandbox.write("wrapped", decoded(&trigger, "xenc:CipherValue"));
    sandbox.write("standard.xml", without_key_info(&as_standard(&trigger, "signature")));
    let options = "--hmackey mac.key --id-attr:id leaveDomain";
    sandbox.ok(&format!(
        "{WRAP} -d -K {} -in wrapped -out mac.key; xmlsec1 --verify {options} standard.xml",
        hex::encode(domain.key())
    ));
    sandbox.fails(
        4,
        "unverified",
        "sed 's/ri.example/other.example/' leave.xml | vsrm device leave --trigger -",
    );
    sandbox.ok(&format!("sed 's/ri.example/other.example/' standard.xml | xmlsec1 --sign {options} - | sed 's/s:Signature\\b/signature/g' | vsrm trigger encode - -o theirs.wbxml"));
    assert_eq!(
        sandbox.ok("vsrm device leave --trigger theirs.wbxml --json").json()["domains"],
        serde_json::json!([])
    );
}

#[test]
fn protected_rights_reach_only_their_device_or_domain() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm device create other --refuse-unverified; vsrm issue cid:a --play --count 1 --protect --response -o own.xml; vsrm issue cid:b --play --domain home-001 -o domain.xml");
    sandbox.fails(4, "other-recipient", "vsrm install own.xml --device other");
    let inspected = sandbox.leaves("1", "vsrm inspect own.xml --device other").json();
    assert_eq!(inspected["files"][0]["rights"][0]["verified"], false);
    assert_eq!(sandbox.answer(0, "vsrm install own.xml; vsrm list")["rights"][0]["verified"], true);
    sandbox.fails(3, "already-installed", "vsrm install own.xml --to device");
    sandbox.fails(4, "domain-not-joined", "vsrm install domain.xml --to device");
    sandbox
        .fails(3, "not-for-card", "vsrm device join home-002; vsrm install domain.xml")
        .shows("--to device");
    sandbox.ok("vsrm install domain.xml --to device; vsrm use cid:b");
    sandbox.fails(4, "unverified", "vsrm install song.rel.xml --device other");
}

#[test]
fn a_parent_and_its_child_go_to_the_card_together() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm issue club --no-key --play --until 2099-01-01 --protect -o parent.xml; vsrm issue cid:a --parent club --protect -o child.xml; vsrm issue cid:b --parent club -o bare.xml");
    let receipt = &sandbox.answer(0, "vsrm install child.xml parent.xml; vsrm use cid:a")["receipt"];
    assert!(receipt["place"] == "card" && receipt["verified"] == true, "{receipt}");
    assert_eq!(values_of("end", receipt), ["2099-01-01T00:00:00Z"]);
    sandbox.fails(3, "not-for-card", "vsrm install bare.xml parent.xml");
}

#[test]
fn a_parent_that_visits_the_card_keeps_its_own_children_and_gains_no_others() {
    let sandbox = Sandbox::new();
    sandbox.ok("vsrm issue club --id parent --no-key --play --count 5 --export move --system tv --protect -o parent.xml; vsrm issue cid:a --parent club --protect -o child.xml");
    sandbox.ok("vsrm issue cid:b --parent club | vsrm install - parent.xml child.xml --to device; vsrm move parent --to card; vsrm move parent --to device");
    sandbox.exits(3, "vsrm use cid:a --action export-move --system tv");
    sandbox.exits(3, "vsrm use cid:b");
    sandbox.leaves("4 5", "vsrm use cid:a");
}

#[test]
fn refusing_unverified_rights_covers_those_installed_earlier_until_they_are_verified() {
    for place in ["card", "device"] {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("vsrm issue cid:a --play --protect -o ro.xml; vsrm convert ro.xml --hex | vsrm install - --to {place}; vsrm device set --refuse-unverified"));
        sandbox.exits(4, "vsrm use cid:a");
        let paid = sandbox.answer(0, &format!("vsrm install ro.xml --to {place}; vsrm use cid:a"));
        assert_eq!(paid["receipt"]["verified"], true);
    }
}
