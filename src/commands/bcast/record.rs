//! `vsrm bcast record`: a broadcast, saved as a DCF.

use std::path::PathBuf;

use serde_json::json;
use srm_client::{Agent, Error};
use srm_core::{ContentId, KeyId, Period, Random};
use srm_formats::bcast::{Bci, Layout, NtpTime, Recording, RecordingSeal};

use crate::context::Context;
use crate::error::{CliResult, shown, usage};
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
    /// The rekeying period whose key is used [default: the latest]
    #[arg(long, value_name = "N", value_parser = values::period())]
    period: Option<u8>,
    /// The issuer's URL, which the information block is added to; it is never contacted
    #[arg(long, default_value = "http://ri.example.com/recordings")]
    url: String,
    /// A MAC, the device's signature, or type 1 under the issuer's key [default: signed if the device is
    /// registered so, else mac]
    #[arg(long, value_name = "KIND", value_parser = values::one_of(["mac", "signed", "issuer"]))]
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

pub(super) fn run(args: Args, cx: &Context) -> CliResult {
    let bci = args.bci.parse::<Bci>().map_err(usage)?;
    let random = &mut Random::system();
    let content = ContentId::from(format!(
        "{}{}",
        bci.content_id(),
        args.bci.find(';').map_or("", |at| &args.bci[at..])
    ));
    let input = files::open_plain(&args.file)?;
    let device = cx.device()?;
    let settings = device.settings()?;
    let target = Output::create(&args.output, input.1)?;
    let usual = if settings.registrations.iter().any(|registration| registration.signed_only) {
        "signed"
    } else {
        "mac"
    };
    let registered =
        settings.registrations.iter().rev().filter_map(|registration| registration.issuer.clone());
    let issuers: Vec<_> = registered.chain(cx.home()?.issuer_certificates()?).collect();
    let seal = |issuer: Option<KeyId>| match args.block.as_deref().unwrap_or(usual) {
        "mac" => Ok(RecordingSeal::Mac(args.layout)),
        "signed" => Ok(RecordingSeal::Signed(args.layout, settings.identity.key())),
        // Rights that name no issuer can be from any.
        _ => match issuers.iter().find(|known| issuer.is_none_or(|id| known.key_id() == id)) {
            Some(issuer) => Ok(RecordingSeal::ForIssuer(issuer.public_key())),
            None => Err(Error::Refused(
                "the device has no certificate of these rights' issuer; register it with --issuer-cert"
                    .into(),
            )),
        },
    };
    let mut options = cx.options();
    options.period = args.period;
    let moment = |time| NtpTime { time, sixteenths: 0 };
    let mut recording = Recording {
        bci,
        start: moment(options.clock.now()),
        end: moment(options.clock.now().plus(args.length.seconds())),
        key: random.array::<16>().into(),
    };
    device.make_unique(&mut recording)?;

    let mut agent = Agent::new(device, options)?;
    // A card may have the key. The device's own rights serve without one.
    if cx.names_a_target {
        agent.connect(cx.transport()?)?;
    } else if cx.home()?.card_names()?.iter().any(|name| name == cx.card_name()) {
        drop(cx.transport().map(|transport| agent.connect(transport)));
    }
    let packer = agent.record_for(&content, args.length.seconds(), |key, issuer| {
        let mut packer = recording.packer(key, &args.url, seal(issuer)?, random)?;
        packer.content_type.clone_from(&args.content_type);
        // Headers that do not fit must show before the rights are charged.
        packer.write(std::io::empty(), 0, std::io::sink(), random)?;
        Ok(packer)
    })?;
    target.pack(&packer, input)?;
    if !files::is_standard(&args.output) {
        say!("Recorded {} to {}\nRights: {}", packer.content_id, shown(&args.output), packer.issuer_url);
        output::answer(|| json!({ "content_id": packer.content_id, "issuer_url": packer.issuer_url }));
    }
    Ok(())
}
