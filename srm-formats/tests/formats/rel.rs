use base64::Engine;
use srm_formats::rel::Offer;
use srm_formats::{ErrorKind, Parent};

use super::*;

const NAMESPACES: &str = r#" xmlns:o-ex="http://odrl.net/1.1/ODRL-EX" xmlns:o-dd="http://odrl.net/1.1/ODRL-DD" xmlns:oma-dd="http://www.openmobilealliance.com/oma-dd" xmlns:ds="http://www.w3.org/2000/09/xmldsig#""#;
const KEY: &str = "<ds:KeyInfo><ds:KeyValue>AAECAwQFBgcICQoLDA0ODw==</ds:KeyValue></ds:KeyInfo>";
const PLAY: &str = "<o-dd:play><o-ex:constraint><o-dd:count>12</o-dd:count></o-ex:constraint></o-dd:play>";

fn asset(id: &str, inside: &str) -> String {
    format!(
        "<o-ex:asset o-ex:id=\"{id}\"><o-ex:context><o-dd:uid>cid:{id}</o-dd:uid></o-ex:context>{inside}</o-ex:asset>"
    )
}

fn agreement(inside: &str) -> String {
    format!(
        "<o-ex:rights{NAMESPACES}>\n<o-ex:context><o-dd:version>1.0</o-dd:version></o-ex:context>\n<o-ex:agreement>{inside}</o-ex:agreement></o-ex:rights>"
    )
}

fn rel(permission: &str) -> String {
    agreement(&format!("{}\n<o-ex:permission>{permission}</o-ex:permission>", asset("é", KEY)))
}

fn read(document: impl AsRef<[u8]>) -> Result<Rights, Error> {
    one(document, &Keys::new(now()))
}

#[test]
fn files_as_people_save_them_give_the_same_rights() {
    let clean = rel(PLAY);
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let declared = |encoding: &str| format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>\n{clean}");
    let texts = [
        format!("\u{FEFF}{clean}"),
        format!("\n  {}", declared("utf-8")),
        declared("UTF-16"),
        clean.replace('\n', "\r\n"),
        clean.replace("o-ex", "a").replace("o-dd", "b"),
        clean.replace("xmlns:o-ex", "xmlns").replace("o-ex:", ""),
        clean.replace(NAMESPACES, ""),
        clean.replace("xmldsig#", "xmldsig#/").replace("xmlns:ds=", "xmlns:ds = "),
        clean.replace("o-ex:rights", "rights"),
        clean.replace(">12<", ">\n 1<!-- and -->2\t<").replace("cid:é", " <![CDATA[cid:]]>&#xE9; "),
        clean.replace("AAECAwQF", "\n AAEC\r\n AwQF").replace("==", ""),
        clean.replace("<o-dd:play>", "<o-dd:play><o-ex:constraint> </o-ex:constraint>"),
        format!(
            "<!DOCTYPE o-ex:rights PUBLIC \"-//OMA//DTD DRMREL 1.0//EN\" \"http://dtd.example/dr\">{clean}"
        ),
    ];
    let binary = [
        utf16(&format!("\u{FEFF}{}", declared("UTF-16")), u16::to_le_bytes),
        utf16(&clean, u16::to_be_bytes),
        declared("ISO-8859-1").chars().map(|c| u8::try_from(c).unwrap()).collect(),
    ];
    for variant in texts.map(String::into_bytes).into_iter().chain(binary) {
        assert_eq!(read(&variant), read(&clean), "{}", String::from_utf8_lossy(&variant));
    }
    assert_eq!(terms(&read(&clean).unwrap()), ["play: 12 of 12 plays left"]);
}

#[test]
fn dumps_of_a_binary_format_are_recognised() {
    let esf = read(rel(PLAY)).unwrap().esfs()[0].clone();
    let raw = esf.to_bytes().unwrap();
    let lines = |line: fn(usize, &[u8]) -> String| {
        raw.chunks(16).enumerate().map(|(index, chunk)| line(index * 16, chunk)).collect::<String>()
    };
    let dumps = [
        hex::encode_upper(&raw),
        raw.iter().map(|byte| format!("0x{byte:02x}, ")).collect(),
        base64::engine::general_purpose::STANDARD.encode(&raw),
        lines(|at, chunk| format!("{at:08x}: {}  ab.cd\n", hex::encode(chunk))),
        lines(|at, chunk| format!("{at:08x}  {}  |ab.cd|\r\n", hex::encode(chunk))),
    ];
    for dump in dumps {
        assert_eq!(read(&dump).unwrap().esfs(), std::slice::from_ref(&esf), "{dump}");
    }
}

#[test]
fn what_is_not_understood_grants_nothing() {
    let unknown = "<o-ex:constraint><o-dd:spatial/></o-ex:constraint>";
    for (permission, granted, warning) in [
        (
            format!("<o-dd:play>{unknown}</o-dd:play><o-dd:print/>"),
            &["print: unlimited"][..],
            "line 4, column 46: <o-dd:spatial> cannot be enforced, so play is withheld",
        ),
        (format!("<o-dd:print/>{unknown}"), &[], "its whole permission is withheld"),
        (
            "<o-dd:play><o-ex:requirement><oma-dd:tracked/></o-ex:requirement></o-dd:play>".into(),
            &[],
            "<oma-dd:tracked> cannot be enforced",
        ),
        ("<o-dd:lend/><o-dd:print/>".into(), &["print: unlimited"], "unknown action"),
        ("<o-dd:count>1</o-dd:count><o-dd:print/>".into(), &[], "its whole permission is withheld"),
        ("<asset idref=\"é\"/><o-dd:print/>".into(), &[], "its whole permission is withheld"),
        ("<oma-dd:export/>".into(), &[], "needs the mode"),
        ("<o-dd:save/>".into(), &[], "not broadcast"),
        (
            "<o-dd:play><o-ex:constraint><o-dd:interval>P1M</o-dd:interval></o-ex:constraint></o-dd:play>"
                .into(),
            &["play: for 30 days from first use"],
            "365 and 30 days",
        ),
    ] {
        let rights = read(rel(&permission)).unwrap();
        assert!(terms(&rights) == granted, "{permission}: {rights:?}");
        assert!(rights.warnings()[0].contains(warning), "{permission}: {rights:?}");
    }
}

#[test]
fn bad_documents_are_refused_with_place_and_cause() {
    let clean = rel(PLAY);
    for (document, cause) in [
        (
            clean.replace(">12<", ">4294967296<"),
            "line 4, column 46: <o-dd:count> has the count 4294967296, which is too large",
        ),
        (clean.replace(">12<", ">-1<"), "negative"),
        (clean.replace("</o-ex:asset>", "<o-ex:constraint/></o-ex:asset>"), "out of place"),
        (clean.replace("</o-ex:agreement>", "<constraint/></o-ex:agreement>"), "out of place"),
        (clean.replace("</o-ex:rights>", "<o-ex:requirement/></o-ex:rights>"), "out of place"),
        (
            rel("<o-ex:constraint><o-dd:individual><o-ex:constraint/></o-dd:individual></o-ex:constraint>"),
            "out of place",
        ),
        (
            rel(
                "<o-ex:constraint><o-dd:datetime><o-dd:end>2099-01-01</o-dd:end><oma-dd:end>2001-01-01</oma-dd:end></o-dd:datetime></o-ex:constraint>",
            ),
            "appears twice",
        ),
        (clean.replace(">12<", ">1,2<"), "not a whole number"),
        (clean.replace("ODw==", "O=="), "<ds:KeyValue> is not valid base64"),
        (
            clean.replace("</o-dd:play>", "").replace(NAMESPACES, ""),
            "line 4, column 109: the XML is not well-formed: Mismatched end tag",
        ),
        (clean.replace("<o-dd:version>1.0</o-dd:version>", ""), "has no <version>"),
        (clean.replace(">1.0<", ">3.0<"), "REL 1.0, 2.0 and 2.1 are known"),
        (clean.replace("ODRL-DD", "other"), "is in the namespace"),
        (rel("<o-ex:asset o-ex:idref=\"x\"/>"), "which no asset has"),
        (
            rel(
                "<o-ex:constraint><o-dd:datetime><o-dd:end>soon</o-dd:end></o-dd:datetime></o-ex:constraint>",
            ),
            "\"soon\" is not a date",
        ),
        (format!("<!DOCTYPE r [<!ENTITY n \"9\">]>{}", clean.replace(">12<", ">&n;<")), "ntit"),
        (rel(&"<o-dd:play>".repeat(100)), "depth"),
        (rel(&"<o-dd:play/>".repeat(256)), "counts to 255"),
        (clean.replace("cid:é", &"x".repeat(70_000)), "cid is too large"),
        (
            rel(&format!("<o-dd:play {}/>", (0..3000).map(|n| format!("a{n}='' ")).collect::<String>())),
            "more than 256 attributes",
        ),
        (" ".repeat(srm_formats::MAX_DOCUMENT + 1), "limit of 16 MiB"),
    ] {
        refused(read(document), cause);
    }
    refused(
        read(clean.chars().map(|c| u8::try_from(c).unwrap()).collect::<Vec<_>>()),
        "line 3, column 38: byte",
    );
}

#[test]
fn permissions_are_grouped_by_the_assets_that_they_cover() {
    let permission = |references: &[&str], action: &str| {
        format!(
            "<o-ex:permission>{}<o-dd:{action}/></o-ex:permission>",
            references.iter().map(|id| format!("<o-ex:asset o-ex:idref=\"{id}\"/>")).collect::<String>()
        )
    };
    let parts = [
        asset("a", KEY),
        asset("b", ""),
        permission(&["b"], "play"),
        permission(&[], "display"),
        permission(&["b", "a"], "print"),
    ];
    let rights = read(agreement(&parts.concat())).unwrap();
    let shape: Vec<_> = rights
        .esfs()
        .iter()
        .map(|esf| {
            (
                esf.assets.iter().map(|asset| &*asset.asset_id).collect::<String>(),
                esf.permissions.len(),
                &esf.id,
            )
        })
        .collect();
    assert_eq!(shape, [("b".into(), 1, rights.id()), ("ab".into(), 2, rights.id())]);
}

#[test]
fn a_wrapped_key_needs_its_rek() {
    // RFC 3394, section 4.1.
    let wrapped = base64::engine::general_purpose::STANDARD
        .encode(bytes("1FA68B0A8112B447 AEF34BD8FB5A7B82 9D3E862371D2CFE5"));
    let document = rel(PLAY).replace(KEY, &format!("<ds:KeyInfo><xenc:EncryptedKey><xenc:CipherData><xenc:CipherValue>{wrapped}</xenc:CipherValue></xenc:CipherData></xenc:EncryptedKey></ds:KeyInfo>"));
    let key = |rek: Option<&str>, omit| {
        let mut keys = Keys::new(now());
        keys.rek = rek.map(|rek| bytes(rek).try_into().unwrap());
        keys.omit_content_keys = omit;
        one(&document, &keys)
            .map(|rights| rights.esfs()[0].assets[0].key.as_ref().map(|key| hex::encode(key.as_bytes())))
            .map_err(|error| error.kind())
    };
    assert_eq!(
        key(Some("000102030405060708090A0B0C0D0E0F"), false),
        Ok(Some("00112233445566778899aabbccddeeff".into()))
    );
    assert_eq!(
        [key(Some(&"00".repeat(16)), false), key(None, false), key(None, true)],
        [Err(ErrorKind::Unverified), Err(ErrorKind::NeedsKey), Ok(None)]
    );
}

#[test]
fn a_timed_count_is_taken_from_either_dictionary() {
    for (name, timer) in [("oma-dd:timed-count", "oma-dd:timer"), ("o-dd:timed-count", "timer")] {
        let rights = read(rel(&format!(
            "<o-dd:play><o-ex:constraint><{name} {timer}=\"60\">7</{name}></o-ex:constraint></o-dd:play>"
        )))
        .unwrap();
        assert_eq!(terms(&rights), ["play: 7 of 7 plays left (counted after 1 min)"]);
    }
}

#[test]
fn the_issuer_can_say_everything_that_is_read() {
    let mut esf = Esf::new("<&\">");
    let day = Period::from_seconds(86_400);
    esf.assets.push(Asset::new("cid:<b>&", Some([7; 16].into())));
    let systems = || Constraint::System {
        systems: ["tv", "car"].map(|uid| System { uid: uid.into(), version: "1".into() }).into(),
    };
    let constraints = vec![
        Constraint::count(1),
        Constraint::timed_count(2, 3),
        Constraint::Datetime { start: Some(now()), end: Some(now()) },
        Constraint::interval(day.clone()),
        Constraint::accumulated(day),
        Constraint::Individual { identities: vec!["a".into(), "b".into()] },
        systems(),
        systems(),
    ];
    esf.permissions.push(Permission {
        clauses: [None]
            .into_iter()
            .chain(Action::ALL.iter().copied().map(Some))
            .map(|action| Clause { action, constraints: constraints.clone() })
            .collect(),
    });
    let mut offer = Offer::new(esf.clone());
    let mut keys = Keys::new(now());
    offer.parent = Some("parent".into());
    offer.seed = Some([9; 16].into());
    keys.rek = Some([1; 16]);
    for rek in [None, keys.rek.as_ref()] {
        let rights = one(offer.to_rel(rek).unwrap(), &keys).unwrap();
        let content = &esf.assets[0].content_id;
        assert_eq!(
            (rights.esfs(), rights.authentication_seed(content)),
            (std::slice::from_ref(&esf), offer.seed.as_ref())
        );
        assert_eq!(
            (rights.parents(), rights.device_only_actions()),
            (&[(content.clone(), Parent::Asset("parent".into()))][..], vec![Action::Access, Action::Save])
        );
    }
}
