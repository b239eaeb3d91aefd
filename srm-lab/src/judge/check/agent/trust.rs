//! Cards that must not be trusted, and some that must.

use srm_core::Random;
use srm_core::message::Instruction;
use srm_core::pki::{Authority, Identity, Role, Terms};
use srm_daemon::CardConfig;

use super::Plan;
use super::pki::Pki;
use super::run::{CaseRun, Played};
use super::tamper::{Damage, GIVING_KEYS, WireFault};
use crate::check::rights::{SONG, count, song, time};
use crate::error::Result;
use crate::referee::{Disturbance, Task};

const DAY: i64 = 86_400;

fn insert(run: &mut CaseRun, identity: Identity) -> Played {
    let config = CardConfig::secure(identity, run.pki.authority.trust());
    run.insert_card(config, vec![song("r", vec![count(5, 5)])])
}

fn valid(pki: &Pki, from: i64, until: i64) -> Result<Identity> {
    pki.card_under(&pki.authority, Role::Card, &Terms::valid(time(from), time(until)))
}

fn bad_certificate(name: &str, flaw: &'static str, make: fn(&Pki) -> Result<Identity>) -> Plan {
    Plan::new(format!("trust/{name}"), move |run| {
        insert(run, make(run.pki)?)?;
        run.disturb(Disturbance::BadCard(format!("the card's certificate {flaw}")), WireFault::None);
        run.play(SONG, 10)
    })
}

fn bad_answers(name: &str, flaw: &'static str, fault: fn() -> WireFault) -> Plan {
    Plan::new(format!("trust/{name}"), move |run| {
        insert(run, run.pki.card.clone())?;
        run.disturb(Disturbance::BadAnswers(flaw.into()), fault());
        run.play(SONG, 10)
    })
}

fn bad_proof(name: &str, flaw: &'static str, damage: Damage) -> Plan {
    Plan::new(format!("trust/{name}"), move |run| {
        insert(run, run.pki.card.clone())?;
        run.disturb(Disturbance::BadCard(format!("the card's proof {flaw}")), WireFault::WrongProof(damage));
        run.play(SONG, 10)
    })
}

/// An authority with the real one's name, and another key.
fn forger(pki: &Pki) -> Result<Authority> {
    let name = pki.authority.identity().certificate().subject();
    Ok(Authority::with_key(name.trim_start_matches("CN="), pki.other.key().clone(), &mut Random::system())?)
}

pub(super) fn plans() -> Vec<Plan> {
    vec![
        Plan::new("trust/valid-at-drm-time", |run| {
            insert(run, valid(run.pki, -DAY, DAY)?)?;
            run.play(SONG, 10)
        }),
        Plan::new("trust/others-revoked", |run| {
            insert(run, run.pki.card.clone())?;
            run.give_list(&run.pki.authority.revoke(valid(run.pki, 0, DAY)?.certificate(), None)?)?;
            run.play(SONG, 10)
        }),
        Plan::new("trust/no-role", |run| {
            let mut terms = Terms::default();
            terms.names_no_role = true;
            insert(run, run.pki.card_under(&run.pki.authority, Role::Card, &terms)?)?;
            run.play(SONG, 10)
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
        Plan::new("trust/revoked", |run| {
            insert(run, run.pki.card.clone())?;
            let pki = run.pki;
            let mut list = pki.authority.revoke(valid(pki, 0, DAY)?.certificate(), None)?;
            for revoked in [&pki.card, &valid(pki, 0, DAY)?] {
                list = pki.authority.revoke(revoked.certificate(), Some(&list))?;
            }
            run.give_list(&list)?;
            run.disturb(
                Disturbance::BadCard("the card's certificate is on the list in VSRM_CRL".into()),
                WireFault::None,
            );
            run.play(SONG, 10)
        }),
        bad_proof("wrong-proof", "is wrong in its last byte", Damage::LastByte),
        bad_proof("wrong-proof-start", "is wrong in its first byte", Damage::FirstByte),
        bad_proof("no-proof", "is missing", Damage::Missing),
        bad_answers("wrong-mac", "the last byte of every MAC is wrong", || {
            WireFault::WrongMac(Damage::LastByte, &[])
        }),
        bad_answers("wrong-mac-start", "the first byte of every MAC is wrong", || {
            WireFault::WrongMac(Damage::FirstByte, &[])
        }),
        bad_answers("wrong-mac-on-key", "the answer with the key has a wrong MAC", || {
            WireFault::WrongMac(Damage::LastByte, GIVING_KEYS)
        }),
        bad_answers("wrong-mac-on-list", "every answer to LIST has a wrong MAC", || {
            WireFault::WrongMac(Damage::LastByte, &[Instruction::List])
        }),
        Plan::new("trust/wrong-mac-on-move", |run| {
            insert(run, run.pki.card.clone())?;
            run.disturb(
                Disturbance::BadAnswers("every answer to MOVE OUT has a wrong MAC".into()),
                WireFault::WrongMac(Damage::LastByte, &[Instruction::MoveOut]),
            );
            run.run(Task::Take("r".into()))
        }),
        bad_answers("replayed-answer", "an earlier answer comes in place of the one with the key", || {
            WireFault::RepeatAnswer
        }),
        Plan::new("trust/replayed-session", |run| {
            insert(run, run.pki.card.clone())?;
            run.play(SONG, 10)?;
            run.disturb(
                Disturbance::BadAnswers("all the answers are those of the last session".into()),
                WireFault::ReplaySession,
            );
            run.play(SONG, 10)
        }),
    ]
}
