use base64::Engine;
use srm_core::channel::hmac_sha1;
use srm_formats::Format;
use srm_formats::bcast::{Bci, Layout, NtpTime, Recording, RecordingBlock, RecordingSeal};

use super::*;

fn recording(start: &str, end: &str) -> Recording {
    let moment = |time: &str, sixteenths| NtpTime { time: time.parse().unwrap(), sixteenths };
    Recording {
        bci: Bci([5; 12]),
        start: moment(start, 1),
        end: moment(end, 7),
        key: bytes("00112233445566778899aabbccddeeff").as_array::<16>().copied().unwrap().into(),
    }
}

fn broadcast_key() -> ContentKey {
    ContentKey::new(&bytes("000102030405060708090a0b0c0d0e0f")).unwrap().unwrap()
}

fn open(url: &str) -> Result<Recording, Error> {
    RecordingBlock::from_url(url)?.open(
        |_| Some(broadcast_key()),
        &[PKI.2.key().public_key()],
        Some(PKI.1.key()),
    )
}

#[test]
fn a_block_packed_by_hand_with_the_example_timestamp_is_opened() {
    let header =
        [vec![5; 12], bits("11000110100110011101010001010110 0001 11000110100110100000000101011100 0111")]
            .concat();
    // With a salt of zeros the salted key is the example of FIPS 197.
    let base = [header.clone(), vec![0; 16], bytes("69c4e0d86a7b0430d8cdb78070b4c55a")].concat();
    let encode = |bytes: &[u8]| base64::engine::general_purpose::STANDARD.encode(bytes);
    let rib = encode(&[&base[..], &hmac_sha1(broadcast_key().as_bytes(), &[&base])[..12]].concat());
    let expected = recording("2005-08-02T11:15:34Z", "2005-08-02T14:27:40Z");
    for url in [
        format!("http://ri.example/?rib={rib}"),
        format!(
            "http://ri.example/?a=1&rib={}",
            rib.replace('=', "%3D").replace('+', "%2B").replace('/', "%2f")
        ),
    ] {
        assert_eq!(open(&url).unwrap(), expected);
    }
    assert_eq!(expected.content_id().unwrap().as_str(), encode(&header[..12]) + &encode(&header[12..]));
}

#[test]
fn every_kind_of_block_carries_a_recording_across_2036_and_shows_a_change() {
    let recording = recording("2036-02-07T06:28:15Z", "2036-02-07T06:28:16Z");
    let issuer = PKI.1.key().public_key();
    let layouts = [Layout::Of2005, Layout::Of2006];
    for seal in layouts
        .map(RecordingSeal::Mac)
        .into_iter()
        .chain(layouts.map(|layout| RecordingSeal::Signed(layout, PKI.2.key())))
        .chain([RecordingSeal::ForIssuer(&issuer)])
    {
        let url = recording
            .packer(&broadcast_key(), "http://ri.example/", seal, &mut Random::system())
            .unwrap()
            .issuer_url;
        assert_eq!(
            url.starts_with("http://ri.example/?ribtype=1?rib="),
            matches!(seal, RecordingSeal::ForIssuer(_))
        );
        assert_eq!(
            (open(&url).unwrap(), open(&url.replace("?rib=", "&rib=")).unwrap()),
            (recording.clone(), recording.clone())
        );
        let at = url.find("rib=").unwrap() + 30;
        refused(
            open(&format!(
                "{}{}{}",
                &url[..at],
                if &url[at..=at] == "A" { "B" } else { "A" },
                &url[at + 1..]
            )),
            "the recording information block",
        );
    }
    refused(self::recording("2105-01-01", "2105-01-01").content_id(), "outside the span");
}

#[test]
fn a_block_is_recognised_whatever_it_starts_with() {
    let random = &mut Random::insecure_seeded(1);
    for start in 0..=u16::MAX {
        for length in [65, 184] {
            let block = [&start.to_be_bytes(), &random.array::<182>()[..length - 2]].concat();
            assert_eq!(
                Format::recognise(&block).map(|found| found.0),
                Ok(Format::RecordingBlock),
                "{block:02x?}"
            );
        }
    }
    let block = [&[0x20, 0x0C], &random.array::<310>()[..]].concat();
    assert_eq!(Format::recognise(hex::encode(block).as_bytes()).unwrap().0, Format::RecordingBlock);
}

#[test]
fn a_document_as_long_as_a_block_stays_what_it_is() {
    let mut esf = Esf::new("ro-1");
    esf.assets.push(Asset::new(format!("cid:{}", "a".repeat(200)), None));
    assert_eq!(Format::recognise(&esf.to_bytes().unwrap()[..184]).unwrap().0, Format::Esf);

    let whole =
        (1..90).flat_map(|count| ["", "a"].map(|odd| Esf::new("я".repeat(count) + odd).to_bytes().unwrap()));
    let whole: Vec<_> = whole.filter(|bytes| RecordingBlock::from_bytes(bytes).is_ok()).collect();
    assert!(!whole.is_empty());
    assert!(whole.iter().all(|bytes| Format::recognise(bytes).unwrap().0 == Format::Esf));
}
