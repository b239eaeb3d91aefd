use std::io::{Cursor, Read, Seek, SeekFrom};

use proptest::prelude::*;
use srm_formats::dcf::{Dcf, Method, Packer};

use super::*;

fn pack(method: Method, plain: &[u8], change: impl FnOnce(&mut Packer)) -> Vec<u8> {
    let mut packer = Packer::new("cid:a", [7; 16].into());
    let mut file = Vec::new();
    packer.method = method;
    change(&mut packer);
    packer.write(plain, plain.len() as u64, &mut file, &mut Random::insecure_seeded(1)).unwrap();
    file
}

fn unpack(file: &[u8], index: usize, key: [u8; 16]) -> Result<Vec<u8>, Error> {
    let mut plain = Vec::new();
    Dcf::read(&mut Cursor::new(file))?.containers[index]
        .open(Cursor::new(file), Some(&key.into()))?
        .read_to_end(&mut plain)?;
    Ok(plain)
}

#[test]
fn version_2_is_laid_out_as_real_files_are() {
    let expected = "00000014 66747970 6f646366 00000002 6f646366
        00000001 6f64726d 0000000000000067 00000000
        00000035 6f646865 00000000 03 612f62
        00000025 6f686472 00000000 00 00 0000000000000002 0005 0000 0004 6369643a61 6b3a7600
        00000001 6f646461 000000000000001e 00000000 0000000000000002 6869";
    assert_eq!(
        pack(Method::Clear, b"hi", |packer| (packer.content_type, packer.headers) =
            ("a/b".into(), vec![("k".into(), "v".into())])),
        bytes(expected)
    );
}

#[test]
fn version_1_is_read_with_or_without_a_closing_line_end() {
    let packed = pack(Method::Cbc, b"content", |_| ());
    for headers in [
        "Encryption-Method: AES128CBC;padding=RFC2630",
        "Rights-Issuer: http://ri.example\r\nEncryption-Method: AES128CBC\r\n",
    ] {
        let file = [
            &[1, 3, 5][..],
            b"a/bcid:a",
            &[headers.len().try_into().unwrap(), 32],
            headers.as_bytes(),
            &packed[packed.len() - 32..],
        ]
        .concat();
        assert_eq!(unpack(&file, 0, [7; 16]).unwrap(), b"content");
    }
}

#[test]
fn several_containers_groups_and_embedded_rights_are_read() {
    let second = pack(Method::Ctr, b"two", |packer| {
        (packer.group, packer.embedded_rights) =
            (Some(("gid:g".into(), [9; 16].into())), vec![b"<rights/>".to_vec()])
    });
    let file = [&pack(Method::Cbc, b"one", |_| ())[..], &second[20..]].concat();
    let dcf = Dcf::read(&mut Cursor::new(&file)).unwrap();
    assert_eq!([0, 1].map(|index| unpack(&file, index, [7; 16]).unwrap()), [b"one", b"two"]);
    assert_eq!(
        (dcf.embedded_rights(), dcf.containers[1].key_from_group(&[9; 16].into())),
        (&[b"<rights/>".to_vec()][..], Ok([7; 16].into()))
    );
    // Only CBC has padding that shows a wrong group key.
    let padded = pack(Method::Cbc, b"three", |packer| packer.group = Some(("gid:g".into(), [9; 16].into())));
    let dcf = Dcf::read(&mut Cursor::new(&padded)).unwrap();
    refused(dcf.containers[0].key_from_group(&[8; 16].into()), "does not fit");
}

#[test]
fn damage_that_shows_is_found_before_any_content_is_read() {
    let file = pack(Method::Cbc, &[0; 40], |_| ());
    assert!((0..file.len()).all(|length| Dcf::read(&mut Cursor::new(&file[..length])).is_err()));
    refused(Dcf::read(&mut Cursor::new(&file[..file.len() - 1])), "byte 20: the odrm box claims");
    refused(unpack(&file, 0, [8; 16]), "the key is wrong");
    let length = file.windows(4).position(|name| name == b"ohdr").unwrap() + 17;
    refused(
        unpack(&[&file[..length], &[99], &file[length + 1..]].concat(), 0, [7; 16]),
        "cannot hold a plaintext of 99 bytes",
    );
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_part_of_the_content_can_be_sought_and_read(
        method in prop::sample::select(&[Method::Clear, Method::Cbc, Method::Ctr][..]),
        length in prop_oneof![0..50_usize, 131_056..131_090_usize, 262_140..262_150_usize],
        start in any::<prop::sample::Index>(),
    ) {
        let mut plain = vec![0; length];
        let mut rest = Vec::new();
        Random::insecure_seeded(2).fill(&mut plain);
        let file = pack(method, &plain, |_| ());
        let start = start.index(length + 1);
        prop_assert!(unpack(&file, 0, [7; 16]).unwrap() == plain);
        let dcf = Dcf::read(&mut Cursor::new(&file)).unwrap();
        let mut content = dcf.containers[0].open(Cursor::new(&file), Some(&[7; 16].into())).unwrap();
        prop_assert_eq!(content.seek(SeekFrom::End(0)).unwrap(), length as u64);
        content.seek(SeekFrom::Start(start as u64)).and_then(|_| content.read_to_end(&mut rest)).unwrap();
        prop_assert!(rest == plain[start..]);
    }
}
