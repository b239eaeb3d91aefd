use srm_formats::roap::Trigger;
use srm_formats::wbxml::Table;

use super::*;

const HASH: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAA=";

fn trigger(version: &str, kind: &str, attributes: &str, more: &str) -> String {
    format!(
        "<roap:roapTrigger xmlns:roap=\"urn:oma:bac:dldrm:roap-1.0\"{version}><{kind}{attributes}><riID><keyIdentifier xsi:type=\"roap:X509SPKIHash\"><hash>{HASH}</hash></keyIdentifier></riID><roapURL>u</roapURL>{more}</{kind}></roap:roapTrigger>"
    )
}

/// The header and string table, the trigger's tag, and what follows its URL.
fn packed(head: &str, kind: &str, more: &str) -> Vec<u8> {
    bytes(&format!(
        "{head} c5 06 85 01 {kind} 4c d7 05 8c 01 58 03 {} 00 01 01 01 4f 03 75 00 01 {more} 01 01",
        hex::encode(HASH)
    ))
}

#[test]
fn every_kind_has_its_code_in_each_table() {
    let domain = "<domainID>d</domainID>";
    let coded = "50 03 64 00 01";
    for (table, kind, attributes, code) in [
        (Table::Draft, "registrationRequest", "", "46"),
        (Table::Draft, "roAcquisition", "", "47"),
        (Table::Final, "joinDomain", "", "48"),
        (Table::Final, "leaveDomain", "", "49"),
        (Table::Draft, "meteringReport", "", "67"),
        (Table::Draft, "identificationRequest", "", "68"),
        (Table::Final, "extendedTrigger", " type=\"identificationRequest\"", "e7 14 93 01"),
        (Table::Final, "extendedTrigger", " type=\"roUploadRequest\"", "e7 14 94 01"),
        (Table::Final, "extendedTrigger", " type=\"meteringReport\"", "e7 14 95 01"),
        (Table::Final, "extendedTrigger", " type=\"leaveDomain\"", "e7 14 96 01"),
    ] {
        let xml = trigger("", kind, attributes, domain);
        let wbxml = packed("03136a00", code, coded);
        assert_eq!(Trigger::read(xml.as_bytes(), None).unwrap().to_wbxml(table).unwrap(), wbxml, "{kind}");
        assert_eq!(Trigger::read(&wbxml, None).unwrap().to_xml(), xml);
    }
}

#[test]
fn literals_string_tables_entities_opaque_space_and_page_switches_are_read() {
    // The table holds "note", "lang" and "Acme".
    let wbxml = packed(
        "03136a 0f 6e6f746500 6c616e6700 41636d6500",
        "47",
        "c3 02 0a 20  00 01 00 00  4d 83 0a 02 26 02 81 69 01  c4 00 04 05 03 65 00 02 6e 01 03 3c 00 01",
    );
    let read = Trigger::read(&wbxml, None).unwrap();
    assert_eq!(
        read.to_xml(),
        trigger("", "roAcquisition", "", "\n <riAlias>Acme&amp;é</riAlias><note lang=\"en\">&lt;</note>")
    );
    assert_eq!(read.ri_alias.as_deref(), Some("Acme&é"));
    assert_eq!(Trigger::read(&read.to_wbxml(Table::Final).unwrap(), None).unwrap(), read);
}

#[test]
fn where_both_tables_fit_and_differ_the_user_must_choose() {
    let xml = trigger(" version=\"1.0\"", "roAcquisition", "", "");
    let encoded = |table| Trigger::read(xml.as_bytes(), None).unwrap().to_wbxml(table).unwrap();
    assert_eq!(
        Trigger::read(&encoded(Table::Draft), None).unwrap_err().need(),
        Some(srm_formats::Need::Table)
    );
    assert_eq!(Trigger::read(&encoded(Table::Draft), Some(Table::Draft)).unwrap().to_xml(), xml);
    assert_eq!(Trigger::read(&encoded(Table::Final), None).unwrap().to_xml(), xml);
}

#[test]
fn bad_wbxml_is_refused_with_its_byte() {
    let bomb = [bytes("03136a 84 80 01"), vec![b'x'; 65_536], bytes("00 45"), [0x83, 0].repeat(300)].concat();
    for (wbxml, cause) in [
        (bytes("03136a00 c5 3f 85 01"), "byte 5: the attribute token 0x3F is unknown"),
        (bytes("03136a00 00 01 45 01"), "unknown on code page 1"),
        (bytes("03136a00 45 c3 ff ff ff 7f"), "ends too soon"),
        (bytes("03136a 04 613e6200 04 00"), "not an XML name"),
        ([bytes("03136a00"), vec![0x45; 100]].concat(), "deeper than 64"),
        (bytes("03136a00 05 05"), "byte 5: bytes follow"),
        (bomb, "past the limit"),
    ] {
        refused(Trigger::read(&wbxml, None), cause);
    }
}

#[test]
fn rel_in_wbxml_has_a_raw_key_and_may_repeat_its_constraint() {
    let id = hex::encode(format!("cid:{}", "x".repeat(200)));
    let drc = format!(
        "030e6a00 c5 05 85 06 86 07 87 01 46 47 03 312e30 00 01 01 49 4a 46 48 03 {id} 00 01 01 4b 4c c3 10 {} 01 01 01 4d 4e 52 53 03 32 00 01 01 52 57 03 503144 00 01 01 01 01 01 01",
        "07".repeat(16)
    );
    let rights = one(bytes(&drc), &Keys::new(now())).unwrap();
    assert_eq!(
        (terms(&rights), rights.esfs()[0].assets[0].key.clone()),
        (vec!["play: 2 of 2 plays left, for 1 day from first use".into()], Some([7; 16].into()))
    );
}
