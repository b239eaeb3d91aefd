//! The home's test PKI, as PEM files that openssl reads.

use std::fs;
use std::path::PathBuf;

use srm_core::pki::{Authority, Certificate, Crl, Identity, PkiError, PrivateKey, Role, Trust};
use srm_core::{ContentId, ContentKey, Random};
use srm_daemon::Control;
use srm_formats::Domain;
use srm_io::file::{sync_folder_of, write_private};

use super::{Home, lock_folder_of};
use crate::error::{Result, in_file};
use crate::host::fixture::{USUAL_KEY, certify};

pub(super) const BITS: usize = USUAL_KEY;

impl Home {
    fn pki_file(&self, name: &str) -> PathBuf {
        self.root.join("pki").join(name)
    }

    fn load<T>(&self, name: &str, parse: fn(&[u8]) -> std::result::Result<T, PkiError>) -> Result<T> {
        let path = self.pki_file(name);
        parse(&fs::read(&path).map_err(in_file(&path))?).map_err(in_file(&path))
    }

    fn store(&self, name: &str, pem: &str) -> Result<()> {
        let path = self.pki_file(name);
        write_private(&path, pem.as_bytes()).map_err(in_file(&path))
    }

    /// The certificate gets its name last, so that its presence says that both files are whole. It is written
    /// first, so that a key of ours, left by a crash, can be told from one that the user put there.
    fn ensure(&self, stem: &str, make: impl FnOnce() -> Result<Identity>) -> Result<()> {
        let key = format!("{stem}.key");
        let draft = format!("{stem}.crt.new");
        let certificate = self.pki_file(&format!("{stem}.crt"));
        self.once(&certificate, || {
            if self.pki_file(&key).symlink_metadata().is_err() {
                let identity = make()?;
                self.store(&draft, &identity.chain().iter().map(Certificate::to_pem).collect::<String>())?;
                self.store(&key, &identity.key().to_pem())?;
            } else if self.identity_in(&key, &draft).is_err() {
                return Err(in_file(&self.pki_file(&key))(format!(
                    "this key has no certificate beside it; put that at {stem}.crt, or move the key away to \
                     have a new pair made"
                )));
            }
            fs::rename(self.pki_file(&draft), &certificate).map_err(in_file(&certificate))?;
            sync_folder_of(&certificate).map_err(in_file(&certificate))
        })
    }

    fn identity_in(&self, key: &str, certificates: &str) -> Result<Identity> {
        let key = self.load(key, PrivateKey::load)?;
        let bundle = self.load(certificates, Certificate::load)?;
        Identity::from_bundle(key, bundle).map_err(in_file(&self.pki_file(certificates)))
    }

    fn identity(&self, stem: &str) -> Result<Identity> {
        self.identity_in(&format!("{stem}.key"), &format!("{stem}.crt"))
    }

    fn ensure_authority(&self) -> Result<()> {
        self.ensure("ca", || Ok(Authority::generate(BITS, &mut Random::system())?.identity().clone()))
    }

    /// The home's certificate authority.
    ///
    /// # Errors
    /// If the PKI cannot be read or made.
    pub fn authority(&self) -> Result<Authority> {
        self.ensure_authority()?;
        self.identity("ca").map(Authority::from_identity)
    }

    pub(super) fn certify(&self, role: Role, name: &str, bits: usize) -> Result<Identity> {
        certify(&self.authority()?, role, &format!("vsrm {name}"), bits)
    }

    /// A new key, with a certificate that the home's cards or devices will refuse.
    ///
    /// # Errors
    /// If the PKI cannot be read or made.
    pub fn flawed(&self, role: Role, name: &str, flaw: crate::Flaw) -> Result<Identity> {
        let key = PrivateKey::generate(BITS, &mut Random::system())?;
        flaw.certify(&self.authority()?, role, &format!("vsrm {role:?} {name}").to_lowercase(), key)
    }

    /// The home's anchor and its revocation list.
    ///
    /// # Errors
    /// If the PKI cannot be read or made.
    pub fn trust(&self) -> Result<Trust> {
        self.ensure_authority()?;
        let mut trust = Trust::from_bundle(&self.load("ca.crt", Certificate::load)?)?;
        for crl in self.lists()? {
            trust.accept(crl, &[]).map_err(in_file(&self.pki_file("ca.crl")))?;
        }
        Ok(trust)
    }

    fn lists(&self) -> Result<Vec<Crl>> {
        if self.pki_file("ca.crl").exists() { self.load("ca.crl", Crl::load_all) } else { Ok(Vec::new()) }
    }

    /// The test issuer. It has a key for each size that is asked for; `None` is 2048 bits.
    ///
    /// # Errors
    /// If the PKI cannot be read or made.
    pub fn issuer(&self, bits: Option<usize>) -> Result<Identity> {
        let stem = bits.filter(|bits| *bits != BITS).map_or("issuer".into(), |bits| format!("issuer-{bits}"));
        self.ensure_authority()?;
        self.ensure(&stem, || self.certify(Role::Issuer, "test issuer", bits.unwrap_or(BITS)))?;
        self.identity(&stem)
    }

    /// The certificates of the test issuer's keys that have been made so far.
    ///
    /// # Errors
    /// If one cannot be read.
    pub fn issuer_certificates(&self) -> Result<Vec<Certificate>> {
        let made = ["issuer.crt", "issuer-1024.crt", "issuer-4096.crt"]
            .into_iter()
            .filter(|name| self.pki_file(name).exists());
        made.map(|name| Ok(self.load(name, Certificate::load)?.swap_remove(0))).collect()
    }

    /// The test issuer under each key that has been made so far.
    ///
    /// # Errors
    /// If one cannot be read.
    pub fn issuers(&self) -> Result<Vec<Identity>> {
        self.issuer_certificates()?.iter().map(|own| self.issuer(Some(own.public_key().size() * 8))).collect()
    }

    /// The test issuer's domain of this id.
    ///
    /// # Errors
    /// If the PKI cannot be read or made.
    pub fn domain(&self, id: &str) -> Result<Domain> {
        Ok(Domain::from_secret(id, &self.secret(self.pki_file("issuer.secret"))?))
    }

    /// The key that the test issuer and the packager both take for `content`, unless they are given one.
    ///
    /// # Errors
    /// If the issuer's secret cannot be read or made.
    pub fn content_key(&self, content: &ContentId) -> Result<ContentKey> {
        let mac = srm_core::channel::hmac_sha1(
            &self.secret(self.pki_file("issuer.secret"))?,
            &[b"content ", content.as_str().as_bytes()],
        );
        Ok(std::array::from_fn::<_, 16, _>(|index| mac[index]).into())
    }

    /// Puts a certificate on the home's revocation list, and gives the list to every card and device under
    /// it.
    ///
    /// # Errors
    /// If the home's authority did not issue the certificate, or a store fails.
    pub fn revoke(&self, certificate: &Certificate) -> Result<Crl> {
        let authority = self.authority()?;
        let turn = lock_folder_of(&self.pki_file("ca.crl"))?;
        let mut lists = self.lists()?;
        let previous = authority.list_in(&self.trust()?).cloned();
        let crl = authority.revoke(certificate, previous.as_ref())?;
        self.trust()?.accept(crl.clone(), &[])?;
        // The user may have put other lists into the file.
        lists.retain(|list| Some(list) != previous.as_ref());
        lists.insert(0, crl.clone());
        self.store("ca.crl", &lists.iter().map(Crl::to_pem).collect::<String>())?;
        drop(turn);
        let trust = self.trust()?;
        for name in self.device_names()? {
            self.device(&name)?.configure(|settings| settings.trust.merge(&trust))?;
        }
        for name in self.card_names()? {
            if self.card(&name)?.certificate().is_some_and(|own| authority.revoke(own, None).is_ok()) {
                self.control(&name, Control::AcceptCrl(crl.clone()))?;
            }
        }
        Ok(crl)
    }
}
