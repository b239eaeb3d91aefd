//! ESF, APDUs, ATRs and times, against bytes written by hand and under seeded random input.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use srm_core::apdu::{Apdu, Command};
use srm_core::message::{Instruction, Request};
use srm_core::reply::Reply;
use srm_core::*;

/// The example of docs/esf.md.
const TWO_PLAYS: &str = "ff01 0011 03322e30 03312e30 00 00027231 0000 0000
    ff02 001c 01 00056369643a61 80 000102030405060708090a0b0c0d0e0f 00 0000
    ff03 000d 01 01 10 01 10 00000002 00000002";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.split_whitespace().collect::<String>()).unwrap()
}

fn two_plays() -> Esf {
    let mut esf = Esf::new("r1");
    esf.assets
        .push(Asset::new("cid:a", Some(std::array::from_fn::<u8, 16, _>(|n| n.try_into().unwrap()).into())));
    esf.permissions.push(Permission::of(Action::Play, vec![Constraint::count(2)]));
    esf
}

#[test]
fn an_esf_is_written_and_read_as_the_manual_shows() {
    assert_eq!(two_plays().to_bytes().unwrap(), bytes(TWO_PLAYS));
    assert_eq!(Esf::from_bytes(&bytes(TWO_PLAYS)).unwrap(), two_plays());
}

#[test]
fn a_key_is_read_without_its_padding_byte_too() {
    assert_eq!(
        Esf::from_bytes(&bytes(&TWO_PLAYS.replace("001c", "001b").replace("0f 00", "0f"))).unwrap(),
        two_plays()
    );
}

#[test]
fn a_fault_is_named_with_its_offset_and_field() {
    for (from, to, error) in [
        ("ff02", "ff04", "byte 21: tagOfAssets: is FF04, not FF02"),
        ("01 01 10", "01 01 11", "byte 59: permissionId: 11 is unknown"),
        ("00000002 00000002", "00000002 00000003", "byte 66: remainingCount: 3 is more than the original 2"),
        ("000d", "000e", "byte 55: lengthOfPermissions: needs 14 bytes, but only 13 are left"),
    ] {
        assert_eq!(Esf::from_bytes(&bytes(&TWO_PLAYS.replace(from, to))).unwrap_err().to_string(), error);
    }
}

#[test]
fn a_value_too_large_names_its_field() {
    let mut esf = two_plays();
    esf.assets = vec![esf.assets[0].clone(); 256];
    assert_eq!(esf.to_bytes().unwrap_err().field, "numberOfAssets");
    assert_eq!(Esf::new("x".repeat(65_536)).to_bytes().unwrap_err().field, "rid");
    assert_eq!(ContentKey::new(&[0; 32]).unwrap_err().size, 256);
}

#[test]
fn debug_never_shows_a_key() {
    let shown = format!("{:?} {:?}", two_plays(), Command { header: [0; 4], data: bytes(TWO_PLAYS) });
    assert!(shown.contains("128 bits"), "{shown}");
    assert!(!shown.contains("13, 14"), "{shown}");
    assert!(!shown.to_lowercase().contains("0d0e"), "{shown}");
}

#[test]
fn all_four_cases_are_read_in_both_forms() {
    for (body, length, expected, extended) in [
        ("", 0, None, false),
        ("00", 0, Some(256), false),
        ("01aa", 1, None, false),
        ("01aa7f", 1, Some(127), false),
        ("000000", 0, Some(65_536), true),
        ("000001aa", 1, None, true),
        ("000001aa0101", 1, Some(257), true),
    ] {
        let apdu = bytes(&format!("80200000{body}"));
        let parsed = Apdu::parse(&apdu).unwrap();
        assert_eq!(
            (parsed.data.len(), parsed.expected, parsed.extended),
            (length, expected, extended),
            "{body}"
        );
        assert_eq!(parsed.to_bytes().unwrap(), apdu);
    }
    for body in ["02aa", "01aa0000", "0000", "000001aa00", "00000000"] {
        assert_eq!(Apdu::parse(&bytes(&format!("80200000{body}"))), None, "{body}");
    }
}

#[test]
fn an_atr_must_be_well_formed_and_true_to_the_profile() {
    for profile in [Protocol::T0, Protocol::T1] {
        assert_eq!(Atr::new(Atr::standard(profile).as_bytes(), profile).unwrap(), Atr::standard(profile));
    }
    for (atr, profile, cause) in [
        ("3b 80 01 80", Protocol::T1, "check byte should be 81"),
        ("3b 80 01 81", Protocol::T0, "do not match"),
        ("3b 02 00", Protocol::T0, "calls for 4"),
        ("3b 05 80 73 00 00 40", Protocol::T0, "extended"),
    ] {
        assert!(Atr::new(&bytes(atr), profile).unwrap_err().to_string().contains(cause), "{atr}");
    }
}

#[test]
fn times_and_durations_are_read_as_decided() {
    for (text, utc) in [
        ("2030-01-01T02:00:00+02:00", "2030-01-01T00:00:00Z"),
        ("2030-01-01T00:00:00", "2030-01-01T00:00:00Z"),
        ("2030-01-01", "2030-01-01T00:00:00Z"),
        ("2029-12-31T24:00:00Z", "2030-01-01T00:00:00Z"),
    ] {
        assert_eq!(text.parse::<Time>().unwrap().to_string(), utc);
    }
    for (text, seconds, approximate) in
        [("P7DT20M", 606_000, false), ("P0Y0M30DT10H30M0S", 2_629_800, false), ("P1Y1M", 395 * 86_400, true)]
    {
        let period: Period = text.parse().unwrap();
        assert_eq!(
            (period.seconds(), period.is_approximate(), period.as_str()),
            (seconds, approximate, text)
        );
    }
    assert!(
        ["P", "PT", "-P1D", "P1S", "PT1D", "P99999999999999999999D"]
            .iter()
            .all(|text| text.parse::<Period>().is_err())
    );
}

fn constraint() -> impl Strategy<Value = Constraint> {
    let time =
        || proptest::option::of((0..4_000_000_000_i64).prop_map(|seconds| Time::from_unix(seconds).unwrap()));
    let period = || (0..100_000_u64).prop_map(Period::from_seconds);
    prop_oneof![
        (0..4_u32).prop_map(Constraint::count),
        (0..4_u32, 0..100_u32).prop_map(|(count, timer)| Constraint::timed_count(count, timer)),
        (time(), time()).prop_map(|(start, end)| Constraint::Datetime { start, end }),
        (period(), time()).prop_map(|(length, started)| Constraint::Interval { length, started }),
        period().prop_map(Constraint::accumulated),
        prop::collection::vec("me|.{0,5}", 0..3).prop_map(|identities| Constraint::Individual { identities }),
        prop::collection::vec(
            ("tv|.{0,5}", ".{0,3}").prop_map(|(uid, version)| System { uid, version }),
            0..3
        )
        .prop_map(|systems| Constraint::System { systems }),
    ]
}

fn esf() -> impl Strategy<Value = Esf> {
    let clause = (
        proptest::option::of(prop::sample::select(&Action::ALL[..6])),
        prop::collection::vec(constraint(), 0..3),
    )
        .prop_map(|(action, constraints)| Clause { action, constraints });
    let permissions = prop::collection::vec(
        prop::collection::vec(clause, 0..5).prop_map(|clauses| Permission { clauses }),
        0..3,
    );
    (
        ".{0,9}",
        ".{0,9}",
        any::<bool>(),
        prop::collection::vec(prop::collection::vec(any::<u8>(), 0..32), 1..3),
        permissions,
    )
        .prop_map(|(id, alias, domain, keys, permissions)| {
            let mut esf = Esf::new(id);
            esf.assets = keys.iter().map(|key| Asset::new("cid:a", ContentKey::new(key).unwrap())).collect();
            esf.ro_alias = alias;
            esf.domain = domain;
            esf.permissions = permissions;
            esf
        })
}

proptest! {
    #![proptest_config(Config {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn any_esf_survives_bytes_and_json(esf in esf()) {
        prop_assert_eq!(&Esf::from_bytes(&esf.to_bytes().unwrap()).unwrap(), &esf);
        prop_assert_eq!(serde_json::from_str::<Esf>(&serde_json::to_string(&esf).unwrap()).unwrap(), esf);
    }

    #[test]
    fn a_cut_esf_is_refused_at_an_offset_inside_it(esf in esf(), cut in any::<prop::sample::Index>()) {
        let whole = esf.to_bytes().unwrap();
        let length = cut.index(whole.len());
        prop_assert!(Esf::from_bytes(&whole[..length]).unwrap_err().offset <= length);
    }

    #[test]
    fn whatever_a_message_decodes_to_encodes_back(
        instruction in prop::sample::select(Instruction::ALL),
        data in prop::collection::vec(0..3_u8, 0..21),
    ) {
        if let Ok(request) = Request::decode(instruction, 0, &data) {
            prop_assert_eq!(&request.to_command().unwrap().data, &data);
        }
        if let Ok(reply) = Reply::decode(instruction, &data) {
            prop_assert_eq!(reply.to_bytes().unwrap(), data);
        }
    }

    #[test]
    fn a_charge_only_narrows_and_cannot_be_undone(
        esf in esf(),
        action in prop::sample::select(&Action::ALL[..6]),
        at in 0..4_000_000_000_i64,
        seconds in 0..200_u64,
    ) {
        let mut usage = Usage::new("cid:a", action, Time::from_unix(at).unwrap());
        usage.identities = vec!["me".into()];
        usage.systems = vec!["tv".into()];
        if let Ok(grant) = rules::decide(&esf, &usage) {
            let after = rules::charge(&esf, &grant, seconds);
            let later = rules::charge(&esf, &grant, seconds + 50);
            prop_assert_eq!(&rules::narrow(&esf, after.clone().without_keys()).unwrap(), &after);
            prop_assert!(rules::narrow(&after, later).is_ok());
            prop_assert_eq!(rules::narrow(&after, esf.clone()).is_ok(), after == esf);
            prop_assert!(after.to_bytes().unwrap().len() <= esf.check_room_for_state().unwrap());
        }
    }
}
