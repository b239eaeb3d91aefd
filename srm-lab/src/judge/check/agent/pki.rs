//! The keys of one run, and the scratch folder that its cases work in.

use std::path::{Path, PathBuf};

use srm_core::Random;
use srm_core::pki::{Authority, Identity, PrivateKey, Role, Terms};
use tempfile::TempDir;

use crate::error::{Error, Result, in_file};

pub(super) struct Pki {
    pub authority: Authority,
    pub card: Identity,
    /// Another device at the same card.
    pub other: Identity,
    folder: TempDir,
}

impl Pki {
    /// It writes `device.key`, `device.crt` and `ca.crt`.
    pub(super) fn new() -> Result<Self> {
        let key = |bits| move || PrivateKey::generate(bits, &mut Random::system());
        let random = &mut Random::system();
        // The two keys that the agent computes with have the usual size. The others are quick to make.
        let (device, card) = std::thread::scope(|scope| {
            let device = scope.spawn(key(2048));
            let card = key(2048)();
            (device.join().expect("making a key does not panic"), card)
        });
        let authority = Authority::generate(2048, random)?;
        let device = authority.issue(Role::Device, "vsrm check device", device?, random)?;
        let folder = TempDir::with_prefix("vsrm-check-")
            .map_err(|error| Error::Io { action: "make a scratch folder", source: error })?;
        let pki = Self {
            card: authority.issue(Role::Card, "vsrm check card", card?, random)?,
            other: authority.issue(Role::Device, "vsrm check other device", key(1024)()?, random)?,
            authority,
            folder,
        };
        let anchor = pki.authority.identity().certificate().to_pem();
        for (name, pem) in [
            ("device.key", device.key().to_pem()),
            ("device.crt", device.certificate().to_pem()),
            ("ca.crt", anchor),
        ] {
            std::fs::write(pki.path(name), pem).map_err(in_file(&pki.path(name)))?;
        }
        Ok(pki)
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// The card's key under another certificate.
    pub(super) fn card_under(&self, authority: &Authority, role: Role, terms: &Terms) -> Result<Identity> {
        Ok(authority.issue_with(
            role,
            "vsrm check card",
            self.card.key().clone(),
            terms,
            &mut Random::system(),
        )?)
    }
}
