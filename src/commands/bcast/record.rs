use std::path::PathBuf;

use serde_json::json;
use srm_client::Agent;
use srm_core::{ContentId, Period, Random};
use srm_formats::bcast::{Bci, Layout, NtpTime, Recording, RecordingSeal};

use crate::context::Context;
use crate::failure::{Outcome, shown, usage};
use crate::files::{self, Output};
use crate::{output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The broadcast content: bci: and 24 hex digits
    bci: String,
    /// What was received, in the clear
    file: PathBuf,
    /// How long the recording lasts from DRM time
    #[arg(long = "for", value_name = "DURATION", default_value = "0s", value_parser = values::duration)]
    length: Period,
    /// The issuer's URL, which the information block is added to; it is never contacted
    #[arg(long, default_value = "http://ri.example.com/recordings")]
    url: String,
    /// A MAC, the device's signature, or type 1 under the issuer's key [default: signed if the device is
    /// registered so, else mac]
    #[arg(long, value_name = "KIND", value_parser = ["mac", "signed", "issuer"])]
    block: Option<String>,
    /// Which draft's layout the block has
    #[arg(long, default_value = "2006", value_parser = values::layout())]
    layout: Layout,
    /// The media type
    #[arg(long = "type", value_name = "TYPE", default_value = "application/octet-stream")]
    content_type: String,
    /// The DCF to write
    #[arg(short, long, value_name = "PATH")]
    output: PathBuf,
}

pub(super) fn run(args: Args, cx: &Context) -> Outcome {
    let (bci, random) = (args.bci.parse::<Bci>().map_err(usage)?, &mut Random::system());
    let content = ContentId::from(format!(
        "{}{}",
        bci.content_id(),
        args.bci.find(';').map_or("", |at| &args.bci[at..])
    ));
    let (input, device) = (files::open_plain(&args.file)?, cx.device()?);
    let (settings, target) = (device.settings()?, Output::create(&args.output, input.1)?);
    let usual = if settings.registrations.iter().any(|registration| registration.signed_only) {
        "signed"
    } else {
        "mac"
    };
    let seal = match args.block.as_deref().unwrap_or(usual) {
        "mac" => RecordingSeal::Mac(args.layout),
        "signed" => RecordingSeal::Signed(args.layout, settings.identity.key()),
        _ => {
            let issuer =
                settings.registrations.iter().rev().find_map(|registration| registration.issuer.as_ref());
            RecordingSeal::ForIssuer(
                issuer
                    .ok_or_else(|| usage("the device knows no issuer's key; register it first"))?
                    .public_key(),
            )
        }
    };
    let (options, moment) = (cx.options(), |time| NtpTime { time, sixteenths: 0 });
    let recording = Recording {
        bci,
        start: moment(options.clock.now()),
        end: moment(options.clock.now().plus(args.length.seconds())),
        key: random.array::<16>().into(),
    };
    let packer = Agent::new(device, options)?.record(&content, args.length.seconds(), |key| {
        let mut packer = recording.packer(key, &args.url, seal, random)?;
        packer.content_type.clone_from(&args.content_type);
        // Headers that do not fit must show before the rights are charged.
        packer.write(std::io::empty(), 0, std::io::sink(), random).map(|()| packer)
    })?;
    target.pack(&packer, input)?;
    if !files::is_standard(&args.output) {
        say!("Recorded {} to {}\nRights: {}", packer.content_id, shown(&args.output), packer.issuer_url);
        output::answer(|| json!({ "content_id": packer.content_id, "issuer_url": packer.issuer_url }));
    }
    Ok(())
}
