//! Cases about which devices a card trusts.

use super::probe::{Checked, Probe, Stop, Who, require_status};
use super::secure::hello;
use srm_core::pki::{Authority, Identity, Role, Terms};
use srm_core::{Random, StatusWord as Sw, Time};

/// Every run revokes this one serial number, so that the card's list stays the same.
const THROWAWAY_SERIAL: u64 = u64::from_be_bytes(*b"vsrmtest");

const DAY: i64 = 86_400;

pub(super) fn untrusted(p: &mut Probe) -> Checked {
    let random = &mut Random::system();
    let trust = p.keyring()?.trust.clone();
    let key = p.keyring()?.first.key().clone();
    let refuses = |p: &mut Probe, flaw: &str, identity: Identity| {
        require_status(
            &format!("HELLO with a certificate that {flaw}"),
            hello(p, &identity, &trust)?.2.status,
            &[Sw::UNTRUSTED],
        )
    };
    let name = "vsrm check bad device";

    let stranger = Authority::with_key("vsrm check stranger", key.clone(), random)?;
    let own = stranger.issue(Role::Device, name, key.clone(), random)?;
    refuses(
        p,
        "is from another authority",
        Identity::new(key.clone(), [own.chain(), stranger.identity().chain()].concat())?,
    )?;
    let forger =
        Authority::with_key(trust.anchor().subject().trim_start_matches("CN="), key.clone(), random)?;
    refuses(p, "the authority did not sign", forger.issue(Role::Device, name, key.clone(), random)?)?;

    let authority = p.authority()?.0.clone();
    let now = p.now;
    let shifted = |seconds: i64| Time::from_unix(now.unix() + seconds).unwrap_or(now);
    let flaws = [
        ("has expired", Role::Device, Terms::valid(shifted(-DAY), shifted(-60))),
        ("is not yet valid", Role::Device, Terms::valid(shifted(60), shifted(DAY))),
        ("is a card's", Role::Card, Terms::default()),
        ("is an issuer's", Role::Issuer, Terms::default()),
    ];
    for (flaw, role, terms) in flaws {
        refuses(p, flaw, authority.issue_with(role, name, key.clone(), &terms, random)?)?;
    }
    Ok(())
}

pub(super) fn revoked(p: &mut Probe) -> Checked {
    let (authority, second) = p.authority()?.clone();
    let mut terms = Terms::default();
    terms.serial = Some(THROWAWAY_SERIAL);
    let device = authority.issue_with(
        Role::Device,
        "vsrm check revoked device",
        second.key().clone(),
        &terms,
        &mut Random::system(),
    )?;

    let plain = authority.trust();
    let mut informed = p.keyring()?.trust.clone();
    informed.accept(authority.revoke_unnumbered(device.certificate())?, &[])?;
    if !informed.crls().iter().any(|crl| crl.revokes(device.certificate())) {
        return Err(Stop::Skip(
            "the authority has a revocation list, which the suite must not replace".into(),
        ));
    }
    require_status(
        "HELLO of a device that is on its own list",
        hello(p, &device, &informed)?.2.status,
        &[Sw::REVOKED],
    )?;
    p.power_cycle()?;
    require_status(
        "its HELLO without the list, after a reset,",
        hello(p, &device, &plain)?.2.status,
        &[Sw::REVOKED],
    )?;
    p.act_as(Who::First)
}
