//! Deterministic authenticated encryption: the MAC of the text is also its counter block.

use ctr::cipher::{KeyIvInit, StreamCipher};
use srm_core::channel::hmac_sha1;

pub(super) fn seal(key: &[u8; 16], mut text: Vec<u8>) -> Vec<u8> {
    let tag = derive(key, b"tag", &text);
    apply(key, tag, &mut text);
    text.extend(tag);
    text
}

pub(super) fn open(key: &[u8; 16], sealed: &[u8]) -> Option<Vec<u8>> {
    let (text, &tag) = sealed.split_last_chunk()?;
    let mut text = text.to_vec();
    apply(key, tag, &mut text);
    (derive(key, b"tag", &text) == tag).then_some(text)
}

fn apply(key: &[u8; 16], tag: [u8; 16], text: &mut [u8]) {
    ctr::Ctr128BE::<aes::Aes128>::new(&derive(key, b"key", &[]).into(), &tag.into()).apply_keystream(text);
}

fn derive(key: &[u8; 16], label: &[u8; 3], text: &[u8]) -> [u8; 16] {
    let mac = hmac_sha1(key, &[label, text]);
    std::array::from_fn(|index| mac[index])
}
