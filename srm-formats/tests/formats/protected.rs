use srm_formats::rel::Offer;
use srm_formats::roap::{Issuer, Recipient, Trigger};
use srm_formats::wbxml::Table;
use srm_formats::{Domain, ErrorKind, convert_each};

use super::*;

fn protect(id: &str, recipient: &Recipient) -> String {
    let mut esf = Esf::new(id);
    esf.assets.push(Asset::new("cid:a", Some([7; 16].into())));
    esf.permissions.push(Permission::of(Action::Play, vec![Constraint::count(3)]));
    Issuer::new(PKI.1.clone())
        .protect(&Offer::new(esf), recipient, now(), &mut Random::insecure_seeded(1))
        .unwrap()
}

fn for_device(id: &str) -> String {
    protect(id, &Recipient::Device(PKI.2.key().public_key()))
}

fn keys() -> Keys {
    let mut keys = Keys::new(now());
    keys.device = Some(PKI.2.key().clone());
    keys.trust = Some(PKI.0.trust());
    keys
}

/// From `start` up to and including `end`.
fn element<'a>(document: &'a str, start: &str, end: &str) -> &'a str {
    &document[document.find(start).unwrap()..document.find(end).unwrap() + end.len()]
}

#[test]
fn a_protected_object_verifies_however_its_file_is_saved() {
    let clean = for_device("ro-1");
    let utf16: Vec<_> = format!("\u{FEFF}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for document in [
        clean.clone().into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace("<timeStamp>", "<!-- x --><timeStamp >").into(),
        utf16,
    ] {
        let rights = one(document, &keys()).unwrap();
        assert_eq!(
            (rights.is_verified(), rights.issuer(), rights.esfs()[0].assets[0].key.clone()),
            (true, Some(PKI.1.id()), Some([7; 16].into()))
        );
    }
}

#[test]
fn only_the_element_that_was_verified_is_converted() {
    let clean = for_device("ro-1");
    let ro = element(&clean, "<roap:ro ", "</roap:ro>");
    let rights = element(&clean, "<rights ", "</rights>");
    let richer = ro.replace(">3<", ">99<");
    for (document, cause) in [
        (clean.replace(">3<", ">99<"), "was altered"),
        (clean.replace(ro, &format!("{richer}{ro}")), "appears twice"),
        (
            clean
                .replace(ro, &richer)
                .replace("<mac>", &format!("<mac><ds:Object xmlns:ds=\"x\">{ro}</ds:Object>")),
            "one too many",
        ),
        (clean.replace(ro, &format!("<wrapper>{ro}</wrapper>")), "has no <ro>"),
        (clean.replace("</mac>", &format!("</mac>{rights}")), "one too many"),
        (clean.replace("URI=\"#ro-1\"", "URI=\"#other\""), "does not refer to \"#ro-1\""),
        (clean.replace("</mac>", "</mac><decoy id=\"ro-1\"/>"), "repeats the signed id"),
        (clean.replace(element(&clean, "<mac>", "</mac>"), ""), "no <mac>"),
        (clean.replace(element(&clean, "<encKey", "</encKey>"), ""), "no <encKey>"),
        (clean.replace("hmac-sha1", "hmac-md5"), "names the algorithm"),
    ] {
        refused(one(document, &keys()), cause);
    }
}

#[test]
fn no_single_changed_character_yields_other_verified_rights() {
    let clean = protect("ro-1", &Recipient::Domain(Domain::new("home-001", [1; 16])));
    let keys = &mut keys();
    keys.domains.push(Domain::new("home-001", [1; 16]));
    let genuine = one(&clean, keys).unwrap();
    for index in (0..clean.len()).step_by(3) {
        let mut altered = clean.clone().into_bytes();
        altered[index] ^= 1;
        assert!(
            one(&altered, keys).is_err_and(|error| error.kind() != ErrorKind::Io)
                || one(&altered, keys).unwrap() == genuine,
            "byte {index}"
        );
    }
}

#[test]
fn the_issuer_must_be_trusted_and_not_revoked() {
    let mut stranger = keys();
    let mut revoking = keys();
    stranger.trust = Some(Authority::generate(1024, &mut Random::insecure_seeded(9)).unwrap().trust());
    revoking.trust.as_mut().unwrap().accept(PKI.0.revoke(PKI.1.certificate(), None).unwrap(), &[]).unwrap();
    refused(one(for_device("ro-1"), &stranger), "does not lead to the trust anchor");
    refused(one(for_device("ro-1"), &revoking), "is revoked");
    let posing = Issuer::new(PKI.2.clone()).protect(
        &Offer::new(one(for_device("x"), &keys()).unwrap().esfs()[0].clone()),
        &Recipient::Device(PKI.2.key().public_key()),
        now(),
        &mut Random::system(),
    );
    refused(one(posing.unwrap(), &keys()), "not for the role Issuer");
}

#[test]
fn a_domain_key_opens_its_own_and_older_generations() {
    let mut keys = keys();
    keys.domains.push(Domain::from_secret("home-005", b"secret"));
    let open = |id| {
        one(protect("ro-1", &Recipient::Domain(Domain::from_secret(id, b"secret"))), &keys)
            .map(|rights| rights.esfs()[0].domain)
            .map_err(|error| error.kind())
    };
    assert_eq!(
        ["home-005", "home-002", "home-006", "work-001"].map(open),
        [Ok(true), Ok(true), Err(ErrorKind::NotAddressed), Err(ErrorKind::NotAddressed)]
    );
}

#[test]
fn each_object_of_a_response_stands_alone() {
    let respond = |objects: &[String]| {
        Issuer::new(PKI.1.clone()).respond(PKI.2.id(), objects, &mut Random::system()).unwrap()
    };
    let response = respond(&[
        for_device("a"),
        for_device("b").replace(">3<", ">9<"),
        protect("c", &Recipient::Device(PKI.1.key().public_key())),
        for_device("d"),
    ]);
    let results: Vec<_> = convert_each(response.as_bytes(), &keys())
        .into_iter()
        .map(|result| result.map(|rights| rights.id().to_string()).map_err(|error| error.kind()))
        .collect();
    assert_eq!(
        results,
        [Ok("a".into()), Err(ErrorKind::Unverified), Err(ErrorKind::NotAddressed), Ok("d".into())]
    );
    refused(one(respond(&[for_device("a"), for_device("a")]), &keys()), "repeats the id");
}

#[test]
fn a_response_with_no_protection_and_no_declarations_is_read_as_unverified() {
    let rights = "<o-ex:rights><o-ex:context><o-dd:version>1.0</o-dd:version></o-ex:context><o-ex:agreement><o-ex:asset><o-ex:context><o-dd:uid>cid:a</o-dd:uid></o-ex:context></o-ex:asset><o-ex:permission><o-dd:print/></o-ex:permission></o-ex:agreement></o-ex:rights>";
    let response = format!(
        "<roap:roResponse status=\"Success\"><roap:protectedRO><roap:ro id=\"plain\">{rights}</roap:ro></roap:protectedRO><signature>junk</signature></roap:roResponse>"
    );
    let read = one(&response, &keys()).unwrap();
    assert_eq!(
        (read.id().as_str(), read.is_verified(), terms(&read)),
        ("plain", false, vec!["print: unlimited".into()])
    );
    refused(one(response.replace("Success", "Abort"), &keys()), "status \"Abort\"");
}

#[test]
fn a_leave_domain_signature_survives_wbxml_and_shows_any_change() {
    let domains = [Domain::new("home-001", [1; 16])];
    let trigger = Issuer::new(PKI.1.clone())
        .leave_domain(&domains[0], "http://ri.example/?a&b", &mut Random::system())
        .unwrap();
    for table in [Table::Draft, Table::Final] {
        Trigger::read(&trigger.to_wbxml(table).unwrap(), None).unwrap().verify(&domains).unwrap();
    }
    refused(
        Trigger::read(trigger.to_xml().replace("ri.example", "evil.example").as_bytes(), None)
            .unwrap()
            .verify(&domains),
        "was altered",
    );
    refused(trigger.verify(&[Domain::new("home-001", [2; 16])]), "does not unwrap");
}
