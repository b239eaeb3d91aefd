//! `docs/vectors.txt`: the messages are our code's, and openssl computes each value in between.
//!
//! `VSRM_REWRITE=1` writes the file again from the keys and certificates at its top.

use srm_core::handshake::{CardHello, DeviceHello};
use srm_core::message::{Change, Request};
use srm_core::pki::{Certificate, Identity, PrivateKey, Trust};
use srm_core::{
    Action, CardId, Handle, OperationId, Random, StatusWord, Usage, apdu::Response, reply::Reply,
};

use crate::sandbox::*;

const START: &str = "# The handshake.";

struct Sheet {
    sandbox: Sandbox,
    text: String,
}

impl Sheet {
    fn remark(&mut self, text: &str) {
        self.text += &format!("{text}\n");
    }

    fn value(&mut self, name: &str, bytes: &[u8]) {
        self.text += &format!("{name} = {}\n", hex::encode(bytes));
    }

    fn given(&self, name: &str) -> Vec<u8> {
        hex::decode(self.text.lines().find_map(|line| line.strip_prefix(&format!("{name} = "))).unwrap())
            .unwrap()
    }

    fn identity(&self, side: &str) -> Identity {
        let key = self.given(&format!("{side}_private_key"));
        self.sandbox.write(side, &key);
        let certificate = Certificate::from_der(&self.given(&format!("{side}_certificate"))).unwrap();
        Identity::new(PrivateKey::load(&key).unwrap(), vec![certificate]).unwrap()
    }

    fn openssl(&mut self, name: &str, words: &str, input: &[u8]) -> Vec<u8> {
        self.sandbox.write("in", input);
        self.sandbox.ok(&format!("openssl {words} < in > out"));
        let output = self.sandbox.read("out");
        self.value(name, &output);
        output
    }

    fn hmac(&mut self, name: &str, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        self.openssl(
            name,
            &format!("mac -binary -digest sha1 -macopt hexkey:{} hmac", hex::encode(key)),
            &parts.concat(),
        )
    }

    fn oaep(&mut self, name: &str, holder: &str, sealed: &[u8]) -> Vec<u8> {
        self.openssl(
            name,
            &format!("pkeyutl -decrypt -inkey {holder} -keyform der -pkeyopt rsa_padding_mode:oaep"),
            sealed,
        )
    }

    /// Ciphertext and MAC of a message.
    fn seal(&mut self, direction: &str, sequence: u64, header: &[u8], plaintext: &[u8]) -> Vec<u8> {
        let name = |part: &str| format!("{direction}_{sequence}_{part}");
        let key = hex::encode(&self.given(&format!("{direction}_cipher_hmac"))[..16]);
        let counter = (u128::from(sequence) << 64).to_be_bytes();
        self.value(&name("plaintext"), plaintext);
        self.value(&name("counter"), &counter);
        let ciphertext = self.openssl(
            &name("ciphertext"),
            &format!("enc -aes-128-ctr -K {key} -iv {}", hex::encode(counter)),
            plaintext,
        );
        let covered = [&sequence.to_be_bytes(), header, &ciphertext].concat();
        self.value(&name("mac_input"), &covered);
        let mac = self.hmac(&name("mac"), &self.given(&format!("{direction}_mac_key")), &[&covered]);
        [ciphertext, mac].concat()
    }
}

#[test]
fn the_published_vectors_are_what_our_code_sends_and_what_openssl_computes() {
    let path = format!("{ROOT}/docs/vectors.txt");
    let published = std::fs::read_to_string(&path).unwrap();
    let mut sheet = Sheet { sandbox: Sandbox::new(), text: published.split(START).next().unwrap().into() };
    let card = sheet.identity("card");
    let device = sheet.identity("device");
    let mut trust = Trust::new(Certificate::from_der(&sheet.given("anchor_certificate")).unwrap());
    let at = "2030-01-01".parse().unwrap();
    let random = &mut Random::insecure_seeded(1);

    let (greeting, hello) = DeviceHello::start(&device, &trust, at, random).unwrap();
    let (greeted, answer) = CardHello::answer(&hello, CardId([0xC1; 16]), &card, &mut trust, random).unwrap();
    let (proving, authenticate) = greeting.answer(&answer, &device, &mut trust, random).unwrap();
    let (mut cards_end, _, card_proof) = greeted.finish(&authenticate, &card, random).unwrap();
    let (mut devices_end, _) = proving.finish(&card_proof).unwrap();

    sheet.remark(&format!(
        "{START} These are whole messages, without headers or status words. The time is {at}."
    ));
    sheet.value("device_id", &device.id().0);
    sheet.value("nonce", &hello[..16]);
    sheet.value("hello_data", &hello);
    sheet.value("hello_answer", &answer);
    sheet.value("authenticate_data", &authenticate);
    sheet.value("authenticate_answer", &card_proof);
    sheet.remark("\n# OAEP is randomised, so compare the secrets by decrypting.");
    let (without_proof, device_proof) = authenticate.split_at(authenticate.len() - 20);
    let card_secret = sheet.oaep(
        "card_secret",
        "device",
        &answer[answer.len() - device.certificate().public_key().size()..],
    );
    let device_secret = sheet.oaep("device_secret", "card", &without_proof[2..]);
    let master =
        sheet.hmac("master", &[card_secret, device_secret].concat(), &[&hello, &answer, without_proof]);
    assert_eq!(sheet.hmac("device_proof", &master, &[b"device proof"]), device_proof);
    assert_eq!(sheet.hmac("card_proof", &master, &[b"card proof"]), card_proof);
    sheet.remark("\n# The channel's keys. A cipher key is the first 16 bytes of its HMAC.");
    for direction in ["command", "response"] {
        let whole =
            sheet.hmac(&format!("{direction}_cipher_hmac"), &master, &[direction.as_bytes(), b" encryption"]);
        sheet.value(&format!("{direction}_cipher_key"), &whole[..16]);
        sheet.hmac(&format!("{direction}_mac_key"), &master, &[direction.as_bytes(), b" mac"]);
    }

    let consume =
        Change::Consume { handle: Handle(1), usage: Usage::new("cid:song", Action::Play, at), rendering: 30 };
    let list = Request::List { after: Handle(0), limit: 0, filter: srm_core::message::Filter::All };
    let empty = Reply::Page { more: false, entries: Vec::new() }.to_bytes().unwrap();
    let exchanges = [
        ("LIST, on an empty card", list, Response::ok(empty)),
        (
            "CONSUME, which is refused inside the channel",
            Request::Change(OperationId([0x0A; 8]), consume),
            StatusWord::NOT_FOUND.into(),
        ),
    ];
    for (sequence, (title, request, response)) in (0..).zip(exchanges) {
        sheet.remark(&format!("\n# Message {sequence}: {title}."));
        let plain = request.to_command().unwrap();
        let sealed = devices_end.seal_command(plain.clone());
        assert_eq!(sheet.seal("command", sequence, &sealed.header, &plain.data), sealed.data);
        sheet.value(&format!("command_{sequence}_apdu"), &sealed.to_apdus(false)[0]);
        let sealed = cards_end.seal_response(response.clone());
        assert_eq!(sheet.seal("response", sequence, &[], &response.into_bytes()), sealed.data);
        sheet.value(&format!("response_{sequence}_apdu"), &sealed.into_bytes());
    }

    if std::env::var_os("VSRM_REWRITE").is_some() {
        return std::fs::write(path, sheet.text).unwrap();
    }
    assert_eq!(sheet.text, published);
}
