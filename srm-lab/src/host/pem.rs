//! A device's credentials as files, for someone else's agent.

use srm_client::Settings;
use srm_core::pki::{Certificate, Crl};

/// The name and text of each file: `device.key`, `device.crt`, `ca.crt`, and `ca.crl` if anything is revoked.
pub fn pem_files(settings: &Settings) -> Vec<(&'static str, String)> {
    let mut files = vec![
        ("device.key", settings.identity.key().to_pem()),
        ("device.crt", settings.identity.chain().iter().map(Certificate::to_pem).collect()),
        ("ca.crt", settings.trust.anchors().map(Certificate::to_pem).collect()),
    ];
    if !settings.trust.crls().is_empty() {
        files.push(("ca.crl", settings.trust.crls().iter().map(Crl::to_pem).collect()));
    }
    files
}
