use std::path::PathBuf;

use serde_json::json;
use srm_client::{Error, Place, Relatives};

use crate::context::Context;
use crate::failure::{InFile, Outcome};
use crate::failures::Failures;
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

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    let (mut failures, mut report) = (Failures::default(), Vec::new());
    let files = args.keys.load(&args.files, cx, &mut failures)?;
    let all = || files.iter().flat_map(|loaded| &loaded.rights);
    if all().next().is_some() {
        let relatives = Relatives::new(all().filter(|_| args.to == Place::Card));
        let mut agent = if args.to == Place::Card { cx.agent()? } else { cx.device_agent()? };
        for (loaded, rights) in
            files.iter().flat_map(|loaded| loaded.rights.iter().map(move |rights| (loaded, rights)))
        {
            let (id, result) =
                (rights.id(), agent.install_among(rights, args.to, &relatives.parents_of(rights)));
            if loaded.is_broadcast && matches!(result, Err(Error::WouldRefill(_))) {
                say!("Skipped {id}: this broadcast was installed before");
                continue;
            }
            let Some(installed) = failures.report(result.in_file(loaded.path)) else { continue };
            say!("Installed {id} on the {} ({})", args.to, output::trust_word(rights.is_verified()));
            if args.keys.no_key {
                warn!("{id} has no keys, so it can be used but opens no content");
            }
            if installed.kept_on_device {
                warn!(
                    "{id}: ESF has no id for access and save, so they are withheld from the card and stay \
                     on the device"
                );
            }
            if installed.withheld {
                warn!(
                    "{id}: access or save is withheld: it shares its state with an action that went to the \
                     card"
                );
            }
            report.push(json!({
                "file": loaded.path.to_string_lossy(),
                "id": id,
                "place": args.to,
                "verified": rights.is_verified(),
                "warnings": rights.warnings(),
            }));
        }
    }
    output::answer(|| json!({ "installed": report, "errors": failures }));
    failures.outcome()
}
