//! `vsrm install`: rights onto the card or the device.

use std::borrow::Cow;
use std::path::PathBuf;

use serde::Serialize;
use srm_client::{Error, Installed, Place, Rights};
use srm_core::RoId;

use crate::context::Context;
use crate::error::CliErrors;
use crate::error::{CliResult, InFile};
use crate::sources::KeyFlags;
use crate::{output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// REL, protected rights objects, BCROs, ESF, or a DCF with rights inside
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where the rights go
    #[arg(long, default_value = "card", value_parser = values::place())]
    to: Place,
    #[command(flatten)]
    keys: KeyFlags,
}

/// One rights object in the JSON answer. A tree of JSON would take several times the memory.
#[derive(Serialize)]
struct Reported<'a> {
    file: Cow<'a, str>,
    id: RoId,
    place: Place,
    verified: bool,
    warnings: Vec<String>,
}

/// A broadcast repeats itself, so one that was installed before is no error.
#[derive(Serialize)]
struct Skipped<'a> {
    file: Cow<'a, str>,
    id: RoId,
}

#[derive(Serialize)]
struct Answer<'a> {
    errors: &'a CliErrors,
    installed: Vec<Reported<'a>>,
    installed_before: Vec<Skipped<'a>>,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let mut failures = CliErrors::default();
    let mut report = Vec::new();
    let mut installed_before = Vec::new();
    let files = args.keys.load(&args.files, cx, &mut failures)?;
    let (sources, all): (Vec<_>, Vec<_>) =
        files.iter().flat_map(|loaded| loaded.rights.iter().map(move |rights| (loaded, rights))).unzip();
    if !all.is_empty() {
        let mut agent = if args.to == Place::Card { cx.agent()? } else { cx.device_agent()? };
        agent.install_all(&all, args.to, |index, result| {
            let source = sources[index];
            let rights = all[index];
            if source.is_broadcast && matches!(result, Err(Error::WouldRefill(_))) {
                installed_before
                    .push(Skipped { file: source.path.to_string_lossy(), id: rights.id().clone() });
                return say!("Skipped {}: this broadcast was installed before", rights.id());
            }
            let Some(installed) = failures.report(result.in_file(source.path)) else { return };
            args.announce(rights, installed);
            if cx.json {
                report.push(Reported {
                    file: source.path.to_string_lossy(),
                    id: rights.id().clone(),
                    place: args.to,
                    verified: rights.is_verified(),
                    warnings: rights.warnings().to_vec(),
                });
            }
        });
    }
    output::answer(|| Answer { errors: &failures, installed: report, installed_before });
    failures.outcome()
}

impl Args {
    fn announce(&self, rights: &Rights, installed: Installed) {
        let id = rights.id();
        say!("Installed {id} on the {} ({})", self.to, output::trust_word(rights.is_verified()));
        if self.keys.no_key {
            warn!("{id} has no keys, so it can be used but opens no content");
        }
        for warning in installed.warnings() {
            warn!("{id}: {warning}");
        }
    }
}
