//! Cases about which devices a card trusts.

use srm_core::pki::{Authority, Identity, Role, Terms, Trust};
use srm_core::{Random, StatusWord as Sw, Time};

use super::probe::{CaseEnd, Checked, Party, Probe, require_status};
use super::secure::hello;

/// Every run revokes this one serial number, so that the card's list stays the same.
const THROWAWAY_SERIAL: u64 = u64::from_be_bytes(*b"vsrmtest");
const NAME: &str = "vsrm check throwaway device";
const DAY: i64 = 86_400;

fn shifted(time: Time, seconds: i64) -> Time {
    Time::from_unix(time.unix() + seconds).unwrap_or(time)
}

/// A device that `authority` certifies on these terms.
fn certified(p: &Probe, authority: &Authority, role: Role, terms: &Terms) -> Checked<Identity> {
    let key = p.keyring()?.first.key().clone();
    Ok(authority.issue_with(role, NAME, key, terms, &mut Random::system())?)
}

/// It has the name of the trust anchor, and another key.
fn forger(p: &Probe) -> Checked<Authority> {
    let keyring = p.keyring()?;
    let subject = keyring.trust.anchor().subject();
    let name = subject.trim_start_matches("CN=");
    Ok(Authority::with_key(name, keyring.first.key().clone(), &mut Random::system())?)
}

fn with_serial(serial: u64) -> Terms {
    let mut terms = Terms::default();
    terms.serial = Some(serial);
    terms
}

/// Sends HELLO with the revocation lists of `trust`.
fn greets(p: &mut Probe, what: &str, identity: &Identity, trust: &Trust, wanted: &[Sw]) -> Checked {
    let (_, _, response) = hello(p, identity, trust)?;
    require_status(&format!("HELLO {what}"), response.status, wanted)
}

fn refuses(p: &mut Probe, flaw: &str, identity: &Identity) -> Checked {
    let trust = p.keyring()?.trust.clone();
    greets(p, &format!("with a certificate that {flaw}"), identity, &trust, &[Sw::UNTRUSTED])
}

pub(super) fn untrusted(p: &mut Probe) -> Checked {
    let usual = Terms::default();
    let key = p.keyring()?.first.key().clone();
    let stranger = Authority::with_key("vsrm check stranger", key.clone(), &mut Random::system())?;
    let own = certified(p, &stranger, Role::Device, &usual)?;
    let with_its_anchor = Identity::new(key, [own.chain(), stranger.identity().chain()].concat())?;
    refuses(p, "is from another authority", &with_its_anchor)?;
    refuses(p, "the authority did not sign", &certified(p, &forger(p)?, Role::Device, &usual)?)?;

    let (authority, second) = p.authority()?.clone();
    let mut critical = usual;
    critical.has_unknown_critical_extension = true;
    let flaws = [
        ("has expired", Role::Device, Terms::valid(shifted(p.now, -DAY), shifted(p.now, -60))),
        ("is not yet valid", Role::Device, Terms::valid(shifted(p.now, 60), shifted(p.now, DAY))),
        ("is a card's", Role::Card, usual),
        ("is an issuer's", Role::Issuer, usual),
        ("has an unknown critical extension", Role::Device, critical),
    ];
    for (flaw, role, terms) in flaws {
        refuses(p, flaw, &certified(p, &authority, role, &terms)?)?;
    }
    let no_authority = Authority::from_identity(second);
    refuses(p, "another device has signed", &certified(p, &no_authority, Role::Device, &usual)?)
}

/// The card must take what the device's own trust takes. That may be less, under someone else's authority.
fn accepts(p: &mut Probe, what: &str, identity: &Identity) -> Checked {
    let trust = p.keyring()?.trust.clone();
    trust.verify(identity.chain(), Role::Device, p.now)?;
    greets(p, what, identity, &trust, &[Sw::OK])
}

pub(super) fn trusted(p: &mut Probe) -> Checked {
    let authority = p.authority()?.0.clone();
    let now = p.now;
    let later = shifted(now, 2 * DAY);
    let around = |time| Terms::valid(shifted(time, -DAY), shifted(time, DAY));
    let current = certified(p, &authority, Role::Device, &around(now))?;
    let coming = certified(p, &authority, Role::Device, &around(later))?;
    p.now = later;
    let result = refuses(p, "has expired by the time in HELLO", &current)
        .and_then(|()| accepts(p, "with a certificate that is valid at the time in HELLO", &coming));
    p.now = now;
    result
}

pub(super) fn revoked(p: &mut Probe) -> Checked {
    let authority = p.authority()?.0.clone();
    let device = certified(p, &authority, Role::Device, &with_serial(THROWAWAY_SERIAL))?;
    let other = certified(p, &authority, Role::Device, &Terms::default())?;
    // Both lists are of the first seconds of 1970, so that any other is newer.
    let dawn = Time::from(std::time::UNIX_EPOCH);
    let mut informed = p.keyring()?.trust.clone();
    informed.accept(authority.revoke_unnumbered(device.certificate(), shifted(dawn, 1))?, &[])?;
    if !informed.crls().iter().any(|crl| crl.revokes(device.certificate())) {
        let reason = "the authority has a revocation list, which the suite must not replace";
        return Err(CaseEnd::Skip(reason.into()));
    }
    greets(p, "of a device that is on its own list", &device, &informed, &[Sw::REVOKED])?;
    p.power_cycle()?;
    greets(
        p,
        "of that device without the list, after a reset,",
        &device,
        &authority.trust(),
        &[Sw::REVOKED],
    )?;

    let mut outdated = authority.trust();
    outdated.accept(authority.revoke_unnumbered(other.certificate(), dawn)?, &[])?;
    greets(p, "of that device with an older list that lacks it", &device, &outdated, &[Sw::REVOKED])?;
    p.act_as(Party::First)
}

pub(super) fn forged_list(p: &mut Probe) -> Checked {
    let authority = p.authority()?.0.clone();
    let terms = with_serial(u64::from_be_bytes(Random::system().array()));
    let device = certified(p, &authority, Role::Device, &terms)?;
    let forger = forger(p)?;
    let namesake = certified(p, &forger, Role::Device, &terms)?;
    let mut forged = forger.trust();
    forged.accept(forger.revoke(namesake.certificate(), None)?, &[])?;
    let fitting = [Sw::OK, Sw::UNTRUSTED, Sw::WRONG_DATA];
    greets(p, "of a device that only a forged list names", &device, &forged, &fitting)?;
    accepts(p, "of that device without the list", &device)
}
