//! Objects packed by hand from the syntax tables, so that reader and writer cannot share a mistake.

use srm_core::channel::hmac_sha1;
use srm_formats::bcast::{Address, Layout, Mask, Signer, UnverifiedBcro};
use srm_formats::{ErrorKind, Parent, convert_each};

use super::*;

const BAK: [u8; 20] = [0xBA; 20];
const BCI: &str = "0102030405060708090a0b0c";
/// FIPS 197, appendix C.1: 00112233.. under the key 00010203..
const SEALED: &str = "69c4e0d86a7b0430d8cdb78070b4c55a";

fn keys() -> Keys {
    let mut keys = Keys::new(now());
    keys.bak = Some(BAK);
    keys.bcro_key = bytes("000102030405060708090a0b0c0d0e0f").try_into().ok();
    keys
}

/// `head` is the flags and the address, in bits; `rest` is hex.
fn pack(head: &str, rest: &str, layout: Layout) -> Vec<u8> {
    let body = bits(&format!("{head}{}", binary(&bytes(rest))));
    let length = u16::try_from(body.len() + if layout == Layout::Of2005 { 13 } else { 12 }).unwrap();
    let base = [&[0x20][..], &length.to_be_bytes(), &body].concat();
    let trailer = if layout == Layout::Of2005 {
        bits(&format!("0{}", binary(&hmac_sha1(&BAK, &[&base[2..]])[..12])))
    } else {
        hmac_sha1(&BAK, &[&base])[..12].into()
    };
    [base, trailer].concat()
}

/// To group 1: item 7 of period 5, one file asset with its key, and this permission.
fn with_permission(permission: &str) -> Vec<u8> {
    pack(
        &format!("00000000 {:032b}", 1),
        &format!("85 00000007 01 {BCI} 82 {SEALED} 01 {permission}"),
        Layout::Of2006,
    )
}

fn check_both_ways(object: &[u8], layout: Layout) -> UnverifiedBcro {
    let read = UnverifiedBcro::read_stream(object).next().unwrap().unwrap();
    assert_eq!(
        (read.layout(), read.claims().to_bytes(layout, Signer::Mac(&BAK), &mut Random::system()).unwrap()),
        (layout, object.to_vec())
    );
    read
}

#[test]
fn all_seven_address_modes_are_read_and_written() {
    let subset = |size| Mask::excluding(size, std::iter::once(1..2)).unwrap();
    for (head, address, in_2005) in [
        (format!("0000 000 0 {:032b}", 9), Address::Group(9), true),
        (format!("0000 001 0 {:032b} 10{}", 9, "1".repeat(254)), Address::Subset(9, subset(256)), true),
        (format!("1000 001 0 {:032b} 10{}", 8, "1".repeat(510)), Address::Subset(8, subset(512)), true),
        (format!("0000 010 0 {:040b}", 0x9FF), Address::Device(0x9FF), true),
        (format!("1000 011 0 {:040b}", 0x92C), Address::Device(0x92C), true),
        (format!("0000 100 0 {:038b} {:010b}", 77, 3), Address::Domain(77 << 10 | 3), true),
        ("0000 101 0 0 001001 00  01 10 1 1011 00  0000".into(), Address::FlexiblePlain(9, subset(4)), false),
        (
            "0000 101 0 0 001001 01  01 10 1 1011 00  0000".into(),
            Address::FlexibleSubset(9, subset(4)),
            false,
        ),
        (
            "0000 101 0 10 10001110000 10  10 00001111010000  0".into(),
            Address::FlexibleNode(1200, 2000),
            false,
        ),
        ("0000 110 0 0 001001".into(), Address::FlexibleGroup(9), false),
    ] {
        for layout in [Layout::Of2006].into_iter().chain(in_2005.then_some(Layout::Of2005)) {
            let object = pack(&head, &format!("85 00000007 01 {BCI} 82 {SEALED} 01 05 00 01 00"), layout);
            assert_eq!(check_both_ways(&object, layout).claims().address, address);
            let rights = one(&object, &keys()).unwrap();
            assert_eq!(
                (terms(&rights), rights.esfs()[0].domain),
                (vec!["play: unlimited".into()], matches!(address, Address::Domain(_)))
            );
            assert_eq!(
                rights.esfs()[0].key(&format!("bci:{BCI}").into()).unwrap().as_bytes(),
                bytes("00112233445566778899aabbccddeeff")
            );
        }
    }
}

#[test]
fn mode_6_is_read_with_padding_after_the_address_too() {
    let object = pack(
        "0000 110 0 0 001001 0",
        &format!("85 00000007 01 {BCI} 82 {SEALED} 01 05 00 01 00"),
        Layout::Of2006,
    );
    assert_eq!(terms(&one(object, &keys()).unwrap()), ["play: unlimited"]);
}

#[test]
fn every_action_and_constraint_reaches_the_model() {
    // A top-level end date; then play, display, execute, print, export, access and save.
    let permission = format!(
        "07 00 1008 0206 40 ffff235959 07  01 1004 00 02 012c  03 1005 01 03 001e 02  05 1004 03 02 0e10  07 1003 04 01 3c  09 100a 06 08 {}  0b 200f 05 09 00 0001010123456789 05 02 01 ab  0c",
        &System::hashed_uid("tv")[8..]
    );
    let object = pack(
        &format!("0111 000 1 {:032b}", 1),
        &format!(
            "{} c079124500 c07a000000 85 00000007 01 {BCI} c9 00000006 04 02 {SEALED}{SEALED} 01 {permission}",
            "11".repeat(20)
        ),
        Layout::Of2006,
    );
    let read = check_both_ways(&object, Layout::Of2006);
    let rights = one(&object, &keys()).unwrap();
    assert_eq!(read.claims().timestamp.unwrap().to_string(), "1993-10-13T12:45:00Z");
    let own = [
        "play: 300 of 300 plays left",
        "display: 2 of 2 displays left (counted after 30 s)",
        "execute: interval until 2030-01-01T01:00:00Z",
        "print: 1 min of 1 min left",
        &format!("export-move: only to {}", System::hashed_uid("tv")),
        "access: only for IMSI:001010123456789 or WIM:ab",
    ];
    let expected: Vec<_> = own
        .iter()
        .map(|own| format!("{own}, until 2038-04-22T23:59:59Z"))
        .chain(["save: until 2038-04-22T23:59:59Z".into()])
        .collect();
    assert_eq!(terms(&rights), expected);
    // The asset is a programme, whose category counts as zero.
    let (content, parent) = &rights.parents()[0];
    assert_eq!(
        (content.as_str(), parent),
        (&*format!("bci:{BCI}"), &Parent::Purchase { item: 6, period: 4 })
    );
    assert!(rights.is_verified());
    assert!(rights.authentication_seed(content).is_some());

    let mut later = read.claims().clone();
    later.timestamp = "2038-04-23".parse().ok();
    refused(later.to_bytes(Layout::Of2006, Signer::Mac(&BAK), &mut Random::system()), "to 2038-04-22");
}

#[test]
fn an_unknown_constraint_withholds_what_it_governs() {
    for (permission, granted) in [
        ("05 00 02 01 1003 7f01ff 06", &["print: unlimited"][..]),
        ("07 00 1002 7f00 01 00", &[]),
        ("05 00 02 7e 06", &["print: unlimited"]),
        ("05 00 01 01 1004 05 02 07 00", &[]),
    ] {
        let rights = one(with_permission(permission), &keys()).unwrap();
        assert!(terms(&rights) == granted, "{permission}");
        assert!(!rights.warnings().is_empty(), "{permission}");
    }
}

#[test]
fn nothing_is_used_unless_it_verifies() {
    for layout in [Layout::Of2005, Layout::Of2006] {
        let claims = check_both_ways(&with_permission("05 00 01 00"), Layout::Of2006).claims().clone();
        let mut keys = keys();
        keys.issuers.push(PKI.1.certificate().clone());
        for signer in [Signer::Mac(&BAK), Signer::Rsa(PKI.1.key())] {
            let object = claims.to_bytes(layout, signer, &mut Random::insecure_seeded(1)).unwrap();
            assert!(one(&object, &keys).unwrap().is_verified());
            for bit in 0..object.len() * 8 {
                let mut altered = object.clone();
                altered[bit / 8] ^= 0x80 >> (bit % 8);
                assert!(one(&altered, &keys).is_err(), "{layout:?} {signer:?} bit {bit}");
            }
        }
    }
}

#[test]
fn a_stream_skips_other_versions_and_repeats_and_names_each_fault() {
    let good = with_permission("05 00 01 00");
    let stream =
        [&bytes("20 1002 ffff")[..], &good, &good, &with_permission("05 03 01 00"), &good[..20]].concat();
    let results = convert_each(&stream, &keys());
    let kinds: Vec<_> = results.iter().map(|result| result.as_ref().err().map(Error::kind)).collect();
    assert_eq!(
        kinds,
        [Some(ErrorKind::NotAddressed), None, Some(ErrorKind::Malformed), Some(ErrorKind::Malformed)]
    );
    for (index, cause) in [
        (0, "version 1 is ignored"),
        (2, "byte 170: asset_index: is 3"),
        (3, "bcro_length: is 57, but only 17 bytes are left"),
    ] {
        refused(results[index].clone(), cause);
    }
}
