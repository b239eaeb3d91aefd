//! Cards that must not be trusted, and some that must.

use srm_core::Random;
use srm_core::pki::{Authority, Identity, Role, Terms};
use srm_daemon::CardConfig;

use super::Plan;
use super::pki::Pki;
use super::stage::{Played, Stage};
use super::tamper::Mischief;
use crate::check::rights::{SONG, count, song, time};
use crate::error::Result;
use crate::referee::Disturbance;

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
            stage.give_list(&stage.pki.authority.revoke(stage.pki.card.certificate(), None)?)?;
            stage.disturb(
                Disturbance::BadCard("the card's certificate is on the list in VSRM_CRL".into()),
                Mischief::None,
            );
            stage.play(SONG, 10)
        }),
        Plan::new("trust/wrong-proof", |stage| {
            insert(stage, stage.pki.card.clone())?;
            stage.disturb(Disturbance::BadCard("the card's proof is wrong".into()), Mischief::WrongProof);
            stage.play(SONG, 10)
        }),
        bad_answers("wrong-mac", "every sealed answer has a wrong MAC", || Mischief::WrongMac {
            only_with_key: false,
        }),
        bad_answers("wrong-mac-on-key", "the answer with the key has a wrong MAC", || Mischief::WrongMac {
            only_with_key: true,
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
