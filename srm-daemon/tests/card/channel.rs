use std::sync::LazyLock;

use srm_core::channel::Channel;
use srm_core::handshake::DeviceHello;
use srm_core::message::Filter;
use srm_core::pki::{Authority, Identity, PrivateKey, Role, Trust};
use srm_daemon::CardConfig;

use super::*;

static PKI: LazyLock<(Authority, [Identity; 3])> = LazyLock::new(|| {
    let random = &mut Random::insecure_seeded(1);
    let authority = Authority::generate(1024, random).unwrap();
    let identities = [Role::Card, Role::Device, Role::Device].map(|role| {
        authority.issue(role, "test", PrivateKey::generate(1024, random).unwrap(), random).unwrap()
    });
    (authority, identities)
});

fn card() -> Card {
    Card::in_memory(CardConfig::secure(PKI.1[0].clone(), PKI.0.trust())).unwrap()
}

/// `corrupt` may alter HELLO on its way.
fn handshake(
    card: &Card,
    device: &Identity,
    trust: &mut Trust,
    corrupt: fn(&mut [u8]),
) -> Result<(Session, Channel), StatusWord> {
    let mut session = selected(card);
    let random = &mut Random::system();
    let mut step = |instruction: Instruction, data| {
        Some(send(&mut session, &instruction.command(0, data)).unwrap())
            .map(
                |response| {
                    if response.status == StatusWord::OK { Ok(response.data) } else { Err(response.status) }
                },
            )
            .unwrap()
    };
    let (hello, mut data) = DeviceHello::start(device, trust, "2030-01-01".parse().unwrap(), random)?;
    corrupt(&mut data);
    let (proof, data) = hello.answer(&step(Instruction::Hello, data)?, device, trust, random)?;
    let (channel, _) = proof.finish(&step(Instruction::Authenticate, data)?)?;
    Ok((session, channel))
}

fn authenticated(card: &Card) -> (Session, Channel) {
    handshake(card, &PKI.1[1], &mut PKI.0.trust(), |_| ()).unwrap()
}

fn has_key(bytes: &[u8]) -> bool {
    bytes.windows(16).any(|window| window == KEY)
}

#[test]
fn a_key_crosses_only_encrypted_and_only_for_a_paid_use() {
    let (mut session, mut channel) = authenticated(&card());
    let list = Request::List { after: Handle(0), limit: 0, filter: Filter::All };
    for (request, gives_key) in [
        (change(1, Change::Install(bundle(rights("r", 1, 1)))), false),
        (list, false),
        (Request::Read(Handle(1)), false),
        (change(2, consume(1)), true),
        (change(3, consume(1)), false),
    ] {
        let sealed = channel.seal_command(request.to_command().unwrap());
        let response = send(&mut session, &sealed).unwrap();
        assert!(!has_key(&sealed.data));
        assert!(!has_key(&response.data));
        let (next, opened) = channel.open_response(response).unwrap();
        assert_eq!(has_key(&opened.data), gives_key, "{request:?}");
        channel = next;
    }
}

#[test]
fn a_replayed_reordered_or_altered_message_ends_the_channel() {
    type Attack = fn(&mut Session, [Command; 2]) -> Command;
    let attacks: [Attack; 4] = [
        |session, [first, _]| send(session, &first).map(|_| first).unwrap(),
        |_, [_, second]| second,
        |_, [first, _]| Command { header: [0x84, Instruction::List as u8, 0, 0], ..first },
        |_, [mut first, _]| {
            first.data[0] ^= 1;
            first
        },
    ];
    for attack in attacks {
        let (mut session, mut channel) = authenticated(&card());
        let commands = [(); 2].map(|()| channel.seal_command(Request::Info.to_command().unwrap()));
        let forged = attack(&mut session, commands.clone());
        assert_eq!(send(&mut session, &forged).unwrap().status, StatusWord::CHANNEL_BROKEN);
        assert!(
            commands
                .iter()
                .all(|genuine| send(&mut session, genuine).unwrap().status == StatusWord::NOT_AUTHENTICATED)
        );
    }
}

#[test]
fn a_reset_ends_the_channel_and_sessions_share_no_keys() {
    let card = card();
    let (mut first, mut channel) = authenticated(&card);
    let (mut second, _) = authenticated(&card);
    let command = channel.seal_command(Request::Info.to_command().unwrap());
    assert_eq!(send(&mut second, &command).unwrap().status, StatusWord::CHANNEL_BROKEN);
    first.reset().unwrap();
    send(&mut first, &Command::select()).unwrap();
    assert_eq!(send(&mut first, &command).unwrap().status, StatusWord::NOT_AUTHENTICATED);
}

#[test]
fn a_challenge_and_a_stray_get_response_leave_the_channel_open() {
    let (mut session, mut channel) = authenticated(&card());
    session.transmit(&[0, 0x84, 0, 0, 8]).unwrap();
    assert_eq!(session.transmit(&[0, 0xC0, 0, 0, 0]).unwrap(), [0x69, 0x85]);
    assert_eq!(
        send(&mut session, &channel.seal_command(Request::Info.to_command().unwrap())).unwrap().status,
        StatusWord::OK
    );
}

#[test]
fn the_keys_are_bound_to_the_whole_handshake() {
    assert_eq!(
        handshake(&card(), &PKI.1[1], &mut PKI.0.trust(), |hello| hello[0] ^= 1).unwrap_err(),
        StatusWord::AUTHENTICATION_FAILED
    );
}

#[test]
fn a_card_cannot_pose_as_a_device() {
    assert_eq!(handshake(&card(), &PKI.1[0], &mut PKI.0.trust(), |_| ()).unwrap_err(), StatusWord::UNTRUSTED);
}

#[test]
fn the_newer_revocation_list_wins_and_spreads() {
    let card = card();
    let (authority, [_, honest, revoked]) = &*PKI;
    let stranger =
        authority.issue(Role::Device, "other", honest.key().clone(), &mut Random::system()).unwrap();
    let older = authority.revoke(stranger.certificate(), None).unwrap();
    let newer = authority.revoke(revoked.certificate(), Some(&older)).unwrap();
    let holding = |crl: &pki::Crl| {
        let mut trust = authority.trust();
        trust.accept(crl.clone(), &[]).map(|_| trust).unwrap()
    };
    assert!(handshake(&card, revoked, &mut holding(&older), |_| ()).is_ok());
    assert!(handshake(&card, honest, &mut holding(&newer), |_| ()).is_ok());
    assert_eq!(handshake(&card, revoked, &mut holding(&older), |_| ()).unwrap_err(), StatusWord::REVOKED);
    let mut learner = holding(&older);
    handshake(&card, honest, &mut learner, |_| ()).unwrap();
    assert_eq!(learner.crls(), [newer]);
}
