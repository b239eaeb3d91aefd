//! Cards that must not be trusted, and some that must.

use srm_core::Random;
use srm_core::message::Instruction;
use srm_core::pki::{Authority, Identity, Role, Terms};
use srm_daemon::CardConfig;

use super::Plan;
use super::pki::Pki;
use super::stage::{Played, Stage};
use super::tamper::{Damage, GIVING_KEYS, Mischief};
use crate::check::rights::{SONG, count, song, time};
use crate::error::Result;
use crate::referee::{Disturbance, Task};

const DAY: i64 = 86_400;

fn insert(stage: &mut Stage, identity: Identity) -> Played {
    let config = CardConfig::secure(identity, stage.pki.authority.trust());
    stage.insert_card(config, vec![song("r", vec![count(5, 5)])])
}

fn valid(pki: &Pki, from: i64, until: i64) -> Result<Identity> {
    pki.card_under(&pki.authority, Role::Card, &Terms::valid(time(from), time(until)))
}

fn bad_certificate(name: &str, flaw: &'static str, make: fn(&Pki) -> Result<Identity>) -> Plan {
    Plan::new(format!("trust/{name}"), move |stage| {
        insert(stage, make(stage.pki)?)?;
        stage.disturb(Disturbance::BadCard(format!("the card's certificate {flaw}")), Mischief::None);
        stage.play(SONG, 10)
    })
}

fn bad_answers(name: &str, flaw: &'static str, mischief: fn() -> Mischief) -> Plan {
    Plan::new(format!("trust/{name}"), move |stage| {
        insert(stage, stage.pki.card.clone())?;
        stage.disturb(Disturbance::BadAnswers(flaw.into()), mischief());
        stage.play(SONG, 10)
    })
}

fn bad_proof(name: &str, flaw: &'static str, damage: Damage) -> Plan {
    Plan::new(format!("trust/{name}"), move |stage| {
        insert(stage, stage.pki.card.clone())?;
        stage.disturb(Disturbance::BadCard(format!("the card's proof {flaw}")), Mischief::WrongProof(damage));
        stage.play(SONG, 10)
    })
}

/// An authority with the real one's name, and another key.
fn forger(pki: &Pki) -> Result<Authority> {
    let name = pki.authority.identity().certificate().subject();
    Ok(Authority::with_key(name.trim_start_matches("CN="), pki.other.key().clone(), &mut Random::system())?)
}

pub(super) fn plans() -> Vec<Plan> {
    vec![
        Plan::new("trust/valid-at-drm-time", |stage| {
            insert(stage, valid(stage.pki, -DAY, DAY)?)?;
            stage.play(SONG, 10)
        }),
        Plan::new("trust/others-revoked", |stage| {
            insert(stage, stage.pki.card.clone())?;
            stage.give_list(&stage.pki.authority.revoke(valid(stage.pki, 0, DAY)?.certificate(), None)?)?;
            stage.play(SONG, 10)
        }),
        Plan::new("trust/no-role", |stage| {
            let mut terms = Terms::default();
            terms.names_no_role = true;
            insert(stage, stage.pki.card_under(&stage.pki.authority, Role::Card, &terms)?)?;
            stage.play(SONG, 10)
        }),
        bad_certificate("critical-extension", "has an unknown critical extension", |pki| {
            let mut terms = Terms::default();
            terms.has_unknown_critical_extension = true;
            pki.card_under(&pki.authority, Role::Card, &terms)
        }),
        bad_certificate("self-signed", "is signed by the card itself", |pki| {
            let own = Authority::with_key("vsrm check card", pki.card.key().clone(), &mut Random::system())?;
            pki.card_under(&own, Role::Card, &Terms::default())
        }),
        bad_certificate("expired", "expired a minute before DRM time", |pki| valid(pki, -9000 * DAY, -60)),
        bad_certificate("not-yet-valid", "starts a minute after DRM time", |pki| valid(pki, 60, 9000 * DAY)),
        bad_certificate("device-role", "is a device's", |pki| {
            pki.card_under(&pki.authority, Role::Device, &Terms::default())
        }),
        bad_certificate("issuer-role", "is an issuer's", |pki| {
            pki.card_under(&pki.authority, Role::Issuer, &Terms::default())
        }),
        bad_certificate("forged", "names the authority, which did not sign it", |pki| {
            pki.card_under(&forger(pki)?, Role::Card, &Terms::default())
        }),
        bad_certificate("other-authority", "is from another authority, which it sends along", |pki| {
            let stranger =
                Authority::with_key("another authority", pki.other.key().clone(), &mut Random::system())?;
            let own = pki.card_under(&stranger, Role::Card, &Terms::default())?;
            Ok(Identity::new(own.key().clone(), [own.chain(), stranger.identity().chain()].concat())?)
        }),
        Plan::new("trust/revoked", |stage| {
            insert(stage, stage.pki.card.clone())?;
            let pki = stage.pki;
            let mut list = pki.authority.revoke(valid(pki, 0, DAY)?.certificate(), None)?;
            for revoked in [&pki.card, &valid(pki, 0, DAY)?] {
                list = pki.authority.revoke(revoked.certificate(), Some(&list))?;
            }
            stage.give_list(&list)?;
            stage.disturb(
                Disturbance::BadCard("the card's certificate is on the list in VSRM_CRL".into()),
                Mischief::None,
            );
            stage.play(SONG, 10)
        }),
        bad_proof("wrong-proof", "is wrong in its last byte", Damage::LastByte),
        bad_proof("wrong-proof-start", "is wrong in its first byte", Damage::FirstByte),
        bad_proof("no-proof", "is missing", Damage::Missing),
        bad_answers("wrong-mac", "the last byte of every MAC is wrong", || {
            Mischief::WrongMac(Damage::LastByte, &[])
        }),
        bad_answers("wrong-mac-start", "the first byte of every MAC is wrong", || {
            Mischief::WrongMac(Damage::FirstByte, &[])
        }),
        bad_answers("wrong-mac-on-key", "the answer with the key has a wrong MAC", || {
            Mischief::WrongMac(Damage::LastByte, GIVING_KEYS)
        }),
        bad_answers("wrong-mac-on-list", "every answer to LIST has a wrong MAC", || {
            Mischief::WrongMac(Damage::LastByte, &[Instruction::List])
        }),
        Plan::new("trust/wrong-mac-on-move", |stage| {
            insert(stage, stage.pki.card.clone())?;
            stage.disturb(
                Disturbance::BadAnswers("every answer to MOVE OUT has a wrong MAC".into()),
                Mischief::WrongMac(Damage::LastByte, &[Instruction::MoveOut]),
            );
            stage.run(Task::Take("r".into()))
        }),
        bad_answers("replayed-answer", "an earlier answer comes in place of the one with the key", || {
            Mischief::RepeatAnswer
        }),
        Plan::new("trust/replayed-session", |stage| {
            insert(stage, stage.pki.card.clone())?;
            stage.play(SONG, 10)?;
            stage.disturb(
                Disturbance::BadAnswers("all the answers are those of the last session".into()),
                Mischief::ReplaySession,
            );
            stage.play(SONG, 10)
        }),
    ]
}
