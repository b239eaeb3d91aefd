//! What xmlsec1 verifies, we verify: it signs generated triggers in many shapes.

use crate::sandbox::*;

const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const INCLUSIVE: &str = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
const XMLSEC: &str = "--hmackey mac.key --id-attr:id leaveDomain";

/// A seeded choice among shapes.
struct Dice(u64);

impl Dice {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        choices[(self.0 >> 33) as usize % choices.len()]
    }

    fn canonicalisation(&mut self, element: &str) -> String {
        let with_comments = format!("{EXCLUSIVE}WithComments");
        let version_1_1 = "http://www.w3.org/2006/12/xml-c14n11";
        let algorithm = self.pick(&[EXCLUSIVE, EXCLUSIVE, &with_comments, INCLUSIVE, version_1_1]);
        let prefixes = self.pick(&["", "roap", "xenc  spare nope", "#default xsi"]);
        let list = if algorithm.starts_with(EXCLUSIVE) && !prefixes.is_empty() {
            format!("<ec:InclusiveNamespaces xmlns:ec=\"{EXCLUSIVE}\" PrefixList=\"{prefixes}\"/>")
        } else {
            String::new()
        };
        format!("<ds:{element} Algorithm=\"{algorithm}\">{list}</ds:{element}>")
    }

    fn template(&mut self, encrypted_key: &str) -> String {
        let root = self.pick(&["", " xmlns:spare=\"urn:spare\"", " xml:lang=\"en\""]);
        let attribute =
            self.pick(&["", " n=\"a~b\"", " n='\"&lt;&amp;>'", " n=\"&#9;&#10;&#13;\"", " z=\"1\" a=\"~~\""]);
        let alias = self.pick(&[
            "x",
            "a\nb",
            "&#13;&#10;",
            "<![CDATA[<a b=\"\t\">]]>",
            "a<!-- it's\n -->b",
            "é\u{80}\u{9f}ÿ",
            "<?p \"a?>x",
        ]);
        let uri = self.pick(&["#t", "#t", "#xpointer(id('t'))"]);
        let gap = self.pick(&["", "\n ", "\t", "<!--c-->"]);
        let method = self.canonicalisation("CanonicalizationMethod");
        let transform = self.canonicalisation("Transform");
        let transforms = self.pick(&["", &format!("<ds:Transforms>{transform}</ds:Transforms>")]).to_owned();
        format!(
            "<roap:roapTrigger xmlns:roap=\"urn:oma:bac:dldrm:roap-1.0\" xmlns:ds=\"http://www.w3.org/2000/09/xmldsig#\" \
             xmlns:xenc=\"http://www.w3.org/2001/04/xmlenc#\" xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\"{root} version=\"1.0\">\
             <leaveDomain id=\"t\"{attribute}>{gap}<riID><keyIdentifier xsi:type=\"roap:X509SPKIHash\"><hash>6y4d/kHrlTgyLtMO4HvOqBofYGg=</hash>\
             </keyIdentifier></riID>\n<riAlias>{alias}</riAlias><roapURL>http://ri.invalid/</roapURL><domainID>d001</domainID></leaveDomain>\
             <ds:Signature><ds:SignedInfo>{gap}{method}<ds:SignatureMethod Algorithm=\"http://www.w3.org/2000/09/xmldsig#hmac-sha1\"/>\
             <ds:Reference URI=\"{uri}\">{transforms}<ds:DigestMethod Algorithm=\"http://www.w3.org/2000/09/xmldsig#sha1\"/><ds:DigestValue/>\
             </ds:Reference></ds:SignedInfo><ds:SignatureValue/></ds:Signature>{encrypted_key}</roap:roapTrigger>"
        )
    }

    /// The same document to any XML parser. xmlsec1 writes only one such spelling.
    fn respell(&mut self, signed: &str) -> Vec<u8> {
        let body = signed.split_once("?>").unwrap().1.replace('\n', self.pick(&["\n", "\r\n", "\r"]));
        let body = body.replace("n=\"a b\"", self.pick(&["n=\"a\nb\"", "n='a\tb'", "n=\"a\r\nb\""]));
        let encoding = self.pick(&["UTF-8", "ISO-8859-1", "UTF-16"]);
        let text = format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>{body}");
        match encoding {
            "UTF-8" => text.into_bytes(),
            "ISO-8859-1" => text.chars().map(|letter| u8::try_from(letter).unwrap()).collect(),
            _ => [0xFEFF].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
        }
    }
}

fn replaced(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let is_wide = bytes.starts_with(&[0xFF, 0xFE]);
    let spelt = |text: &str| -> String {
        text.chars().map(|letter| format!("{letter}{}", if is_wide { "\0" } else { "" })).collect()
    };
    let text: String = bytes.iter().map(|byte| char::from(*byte)).collect();
    text.replace(&spelt(old), &spelt(new)).chars().map(|letter| letter as u8).collect()
}

/// Also gives the `<encKey>` that holds the file mac.key under [`KEY`].
fn with_mac_key() -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    sandbox.write("mac.key", [7; 16]);
    let wrapped =
        sandbox.ok(&format!("openssl enc -id-aes128-wrap -iv A6A6A6A6A6A6A6A6 -K {KEY} -in mac.key -a")).out;
    let element = format!(
        "<encKey Id=\"K\"><xenc:EncryptionMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#kw-aes128\"/><ds:KeyInfo>\
         <roap:domainID>d001</roap:domainID></ds:KeyInfo><xenc:CipherData><xenc:CipherValue>{wrapped}</xenc:CipherValue></xenc:CipherData></encKey>"
    );
    (sandbox, element)
}

#[test]
fn we_verify_every_shape_that_xmlsec1_signs_and_none_that_was_altered() {
    let (sandbox, encrypted_key) = with_mac_key();
    for seed in 0..80 {
        let mut dice = Dice(seed);
        let template = dice.template(&encrypted_key).replace('~', " ");
        sandbox.write("template.xml", format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>{template}"));
        let signed = sandbox.ok(&format!("xmlsec1 --sign {XMLSEC} template.xml")).out;
        let standard = dice.respell(&signed);
        sandbox.write("standard.xml", &standard);
        sandbox.ok(&format!("xmlsec1 --verify {XMLSEC} standard.xml # seed {seed}"));
        let trigger = replaced(
            &replaced(&standard, "<ds:Signature>", "<signature>"),
            "</ds:Signature>",
            "</signature>",
        );
        sandbox.write("trigger.xml", &trigger);
        sandbox.write("altered.xml", replaced(&trigger, "ri.invalid", "ir.invalid"));
        sandbox.ok(&format!("vsrm trigger verify --key {KEY} trigger.xml # seed {seed}: {template:?}"));
        sandbox.fails(4, "unverified", &format!("vsrm trigger verify --key {KEY} altered.xml"));
    }
}

#[test]
fn an_algorithm_that_we_lack_is_named_and_not_called_tampering() {
    let (sandbox, encrypted_key) = with_mac_key();
    let sha256 = "http://www.w3.org/2001/04/xmlenc#sha256";
    sandbox.write(
        "template.xml",
        Dice(1).template(&encrypted_key).replace("http://www.w3.org/2000/09/xmldsig#sha1", sha256),
    );
    sandbox.ok(&format!(
        "xmlsec1 --sign {XMLSEC} template.xml | sed 's/ds:Signature>/signature>/g' > trigger.xml"
    ));
    let refusal = sandbox.exits(4, &format!("vsrm trigger verify --key {KEY} trigger.xml")).shows(sha256);
    assert!(!refusal.err.contains("altered"), "{}", refusal.err);
}
