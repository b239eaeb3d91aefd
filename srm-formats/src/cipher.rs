//! The standard constructions that these formats share.

use aes::Aes128;
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, KeyInit, KeyIvInit,
};
use aes_kw::KwAes128;
use sha1::{Digest, Sha1};
use srm_core::Random;
use srm_core::pki::{PrivateKey, PublicKey};
use zeroize::Zeroizing;

pub(crate) type Key = [u8; 16];

/// The first `N` bytes of something known to have them.
pub(crate) fn head<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

pub(crate) fn xor(a: &Key, b: &Key) -> Key {
    std::array::from_fn(|index| a[index] ^ b[index])
}

pub(crate) fn encrypt_block(key: &Key, block: Key) -> Key {
    let mut block = block.into();
    Aes128::new(key.into()).encrypt_block(&mut block);
    block.into()
}

pub(crate) fn decrypt_block(key: &Key, block: Key) -> Key {
    let mut block = block.into();
    Aes128::new(key.into()).decrypt_block(&mut block);
    block.into()
}

/// Whole blocks, in place.
pub(crate) fn cbc_encrypt(key: &Key, iv: &Key, data: &mut [u8]) {
    cbc::Encryptor::<Aes128>::new(key.into(), iv.into())
        .encrypt_blocks(aes::Block::slice_as_chunks_mut(data).0);
}

pub(crate) fn cbc_decrypt(key: &Key, iv: &Key, data: &mut [u8]) {
    cbc::Decryptor::<Aes128>::new(key.into(), iv.into())
        .decrypt_blocks(aes::Block::slice_as_chunks_mut(data).0);
}

/// AES key wrap. `None` unless `key` is two or more 64-bit blocks.
pub(crate) fn wrap(kek: &Key, key: &[u8]) -> Option<Vec<u8>> {
    let mut wrapped = vec![0; key.len() + 8];
    (key.len() >= 16 && KwAes128::new(kek.into()).wrap_key(key, &mut wrapped).is_ok()).then_some(wrapped)
}

pub(crate) fn unwrap(kek: &Key, wrapped: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let mut key = Zeroizing::new(vec![0; wrapped.len().checked_sub(8).filter(|length| *length >= 16)?]);
    KwAes128::new(kek.into()).unwrap_key(wrapped, &mut key).is_ok().then_some(key)
}

/// KDF2 with SHA-1 and no other info, cut to 128 bits.
pub(crate) fn kdf(secret: &[u8]) -> Key {
    head(&Sha1::new().chain_update(secret).chain_update(1_u32.to_be_bytes()).finalize())
}

/// RSA-KEM: raw RSA of a random number, then `keys` wrapped under a key derived from it.
pub(crate) fn kem_wrap(recipient: &PublicKey, keys: &[u8], random: &mut Random) -> Option<Vec<u8>> {
    let mut secret = Zeroizing::new(vec![0; recipient.size()]);
    let sealed = loop {
        random.fill(&mut secret);
        if let Some(sealed) = recipient.raw_encrypt(&secret) {
            break sealed;
        }
    };
    Some([sealed, wrap(&kdf(&secret), keys)?].concat())
}

/// Undoes [`kem_wrap`] of two 128-bit keys.
pub(crate) fn kem_unwrap(key: &PrivateKey, value: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (sealed, wrapped) = value.split_last_chunk::<40>()?;
    unwrap(&kdf(&Zeroizing::new(key.raw_decrypt(sealed, &mut Random::system())?)), wrapped)
}
