//! Rights files, and the flags that open them. `convert`, `inspect` and `install` share these.

use std::path::{Path, PathBuf};

use srm_formats::bcast::{Keyset, Registration};
use srm_formats::dcf::Dcf;
use srm_formats::roap::Trigger;
use srm_formats::wbxml::Table;
use srm_formats::{ErrorKind, Format, Keys, Rights, convert_each};

use crate::context::Context;
use crate::error::CliErrors;
use crate::error::{CliError, CliResult, Exit, InFile, shown};
use crate::{credentials, files, output, values};

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Keys and aliases")]
pub(crate) struct KeyFlags {
    /// The rights encryption key that unwraps REL's content keys
    #[arg(long, value_name = "HEX", value_parser = values::array::<16>)]
    rek: Option<[u8; 16]>,
    /// Leave content keys out
    #[arg(long)]
    pub no_key: bool,
    /// Take the issuer's and the rights' aliases from this ROAP trigger
    #[arg(long, value_name = "FILE")]
    trigger: Option<PathBuf>,
    /// The code table of a trigger in WBXML
    #[arg(long, value_parser = values::table())]
    pub table: Option<Table>,
    /// An issuer's certificate, for objects that do not carry it
    #[arg(long, value_name = "FILE")]
    issuer_cert: Vec<PathBuf>,
    /// The authority that issuers must lead to [default: the device's]
    #[arg(long, value_name = "FILE")]
    anchor: Option<PathBuf>,
    /// A broadcast keyset, in place of the device's registrations
    #[arg(long, value_name = "FILE", conflicts_with_all = ["bak", "key"])]
    keyset: Option<PathBuf>,
    /// The key of a BCRO's MAC, in place of a keyset
    #[arg(long, value_name = "HEX", value_parser = values::array::<20>)]
    bak: Option<[u8; 20]>,
    /// The key of a BCRO's key material, in place of a keyset
    #[arg(long, value_name = "HEX", value_parser = values::array::<16>)]
    key: Option<[u8; 16]>,
}

/// The rights in one file.
pub(crate) struct Loaded<'a> {
    pub path: &'a Path,
    pub is_broadcast: bool,
    pub rights: Vec<Rights>,
}

impl KeyFlags {
    /// Bare REL and ESF need nothing of the home, so it is not touched for them.
    pub(crate) fn keys(&self, format: Format, cx: &Context) -> CliResult<Keys> {
        let mut keys = Keys::new(cx.now());
        let mut known = Vec::new();
        if matches!(format, Format::ProtectedRo | Format::Bcro | Format::Dcf | Format::Mime) {
            keys = cx
                .existing_device()?
                .map(|device| device.settings())
                .transpose()?
                .map_or(keys, |settings| settings.keys(cx.now()));
            known = cx.home()?.issuer_certificates()?;
        }
        keys.rek = self.rek;
        keys.omit_content_keys = self.no_key;
        keys.bak = self.bak;
        keys.bcro_key = self.key;
        keys.issuers = [credentials::certificates(&self.issuer_cert)?, known].concat();
        keys.trust = self.anchor.as_deref().map(credentials::anchor).transpose()?.or(keys.trust);
        if let (Some(trust), Format::Bcro, Some(path)) = (&keys.trust, format, &self.anchor)
            && !self.issuer_cert.is_empty()
        {
            trust.verify(&keys.issuers, srm_core::pki::Role::Issuer, keys.at).in_file(path)?;
        }
        if let Some(path) = &self.keyset {
            let keyset = read_keyset(path)?;
            let registered = keys.registrations.iter().find(|own| own.keyset.riak == keyset.riak);
            let signed_only = registered.is_some_and(|own| own.signed_only);
            let issuer = match registered.and_then(|own| own.issuer.clone()) {
                Some(issuer) if self.issuer_cert.is_empty() => Some(issuer),
                _ if self.issuer_cert.is_empty() && !cx.home()?.has_issued(&keyset)? => None,
                _ => keys.issuers.first().cloned(),
            };
            keys.registrations = vec![Registration::new(keyset, issuer, signed_only)];
        }
        Ok(keys)
    }

    /// Reports each file or object that is bad, and goes on with the rest.
    pub(crate) fn load<'a>(
        &self,
        paths: &'a [PathBuf],
        cx: &Context,
        failures: &mut CliErrors,
    ) -> CliResult<Vec<Loaded<'a>>> {
        let trigger = self
            .trigger
            .as_ref()
            .map(|path| Trigger::read(&files::read(path)?, self.table).in_file(path))
            .transpose()?;
        let mut all = Vec::new();
        for path in paths {
            let Some((format, results)) = failures.report(self.convert(path, cx)) else { continue };
            let (skipped, results): (Vec<_>, Vec<_>) = results.into_iter().partition(|result| {
                result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotAddressed)
            });
            if let Some(Err(first)) = skipped.first() {
                let others = if skipped.len() > 1 {
                    format!(" (and {} more skipped)", skipped.len() - 1)
                } else {
                    String::new()
                };
                // A broadcast is for many devices; a protected object that this one cannot open has failed
                // verification.
                let skip = CliError::new(
                    if format == Format::Bcro { Exit::Denied } else { Exit::BadInput },
                    format_args!("{first}{others}"),
                )
                .because(CliError::from(first.clone()).reason)
                .in_file(path);
                if results.is_empty() {
                    failures.report::<()>(Err(skip));
                } else {
                    output::aside(format_args!("skipped: {}", skip.message));
                }
            }
            let named = |mut rights: Rights| {
                trigger.as_ref().map_or(Ok(()), |trigger| trigger.apply_aliases(&mut rights)).map(|()| rights)
            };
            let rights: Vec<_> = results
                .into_iter()
                .filter_map(|result| failures.report(result.and_then(named).in_file(path)))
                .collect();
            rights.iter().flat_map(Rights::warnings).for_each(|warning| warn!("{}: {warning}", shown(path)));
            all.push(Loaded { path, is_broadcast: format == Format::Bcro, rights });
        }
        Ok(all)
    }

    fn convert(
        &self,
        path: &Path,
        cx: &Context,
    ) -> CliResult<(Format, Vec<Result<Rights, srm_formats::Error>>)> {
        if let Some(mut file) = files::open_if_dcf(path) {
            return Ok((
                Format::Dcf,
                Dcf::read(&mut file).in_file(path)?.convert_embedded(&self.keys(Format::Dcf, cx)?),
            ));
        }
        let bytes = files::read(path)?;
        let (format, bytes) = Format::recognise(&bytes).in_file(path)?;
        Ok((format, convert_each(&bytes, &self.keys(format, cx)?)))
    }
}

pub(crate) fn read_keyset(path: &Path) -> CliResult<Keyset> {
    let bytes = files::read(path)?;
    Keyset::from_bytes(&Format::recognise(&bytes).map_or((&bytes).into(), |(_, bytes)| bytes)).in_file(path)
}
