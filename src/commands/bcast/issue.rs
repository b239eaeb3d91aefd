use std::ops::Range;
use std::path::PathBuf;

use serde_json::json;
use srm_core::{Random, Time};
use srm_formats::bcast::{Audience, Bci, KeyKind, Layout, Mask, Purchase, Signer};

use crate::context::Context;
use crate::failure::{Outcome, shown, usage};
use crate::terms::Terms;
use crate::{files, output, values};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("audience"))]
pub(crate) struct Args {
    group: String,
    /// The broadcast content: bci: and 24 hex digits
    bci: Bci,
    /// Leave out these positions, such as 3,17,100-120
    #[arg(
        long,
        value_name = "POSITIONS",
        value_delimiter = ',',
        value_parser = values::positions,
        group = "audience"
    )]
    exclude: Vec<Range<u32>>,
    /// Only for the member at this position
    #[arg(long, value_name = "N", group = "audience")]
    position: Option<u32>,
    /// Only for this domain, as ID or ID.GENERATION
    #[arg(long, value_name = "ID", value_parser = super::domain, group = "audience")]
    domain: Option<u64>,
    /// The purchase item; a device takes stateful rights of one item and period once [default: a new one]
    #[arg(long, value_name = "N")]
    item: Option<u32>,
    /// The rekeying period, up to 127
    #[arg(long, value_name = "N", default_value_t = 0)]
    period: u8,
    /// Inherit from this purchase item of the same period
    #[arg(long, value_name = "N")]
    parent: Option<u32>,
    /// The permissions category
    #[arg(long, value_name = "N")]
    category: Option<u8>,
    /// What the key is for
    #[arg(long, default_value = "service", value_parser = values::key_kind())]
    kind: KeyKind,
    /// The key [default: the group's key for that content]
    #[arg(long, value_name = "HEX", value_parser = values::array::<16>)]
    key: Option<[u8; 16]>,
    /// State the time of issue
    #[arg(long)]
    timestamp: bool,
    /// State when a device should look for a new object
    #[arg(long, value_name = "TIME")]
    refresh: Option<Time>,
    /// State the issuer's id
    #[arg(long)]
    issuer_id: bool,
    /// Sign with the test issuer's key, in place of a MAC
    #[arg(long)]
    sign: bool,
    /// Which of its keys [default: 2048; the 2005 layout takes only 1024]
    #[arg(long, value_name = "BITS", value_parser = values::key_bits())]
    key_bits: Option<usize>,
    /// Which draft's layout
    #[arg(long, default_value = "2006", value_parser = values::layout())]
    layout: Layout,
    /// Where the objects go
    #[arg(short, long, value_name = "PATH")]
    output: PathBuf,
    #[command(flatten)]
    terms: Terms,
}

pub(super) fn run(args: Args, cx: &Context) -> Outcome {
    let (home, random) = (cx.home()?, &mut Random::system());
    let (group, issuer) = (
        home.group(&args.group)?,
        (args.sign || args.issuer_id).then(|| home.issuer(args.key_bits)).transpose()?,
    );
    let mut purchase = Purchase::new(
        args.item.unwrap_or(u32::from_be_bytes(random.array())),
        args.bci,
        args.terms.permissions(args.parent.is_some())?,
    );
    (purchase.rekeying_period, purchase.parent, purchase.category) =
        (args.period, args.parent.map(|item| (item, args.period)), args.category);
    (purchase.kind, purchase.key, purchase.issuer) = (
        args.kind,
        args.key.map(Into::into),
        issuer.as_ref().filter(|_| args.issuer_id).map(|issuer| issuer.id()),
    );
    (purchase.timestamp, purchase.refresh_time) = (args.timestamp.then(|| cx.now()), args.refresh);
    let audience = match args.position.map(Audience::Device).or(args.domain.map(Audience::Domain)) {
        Some(audience) => audience,
        None => Audience::Subset(Mask::excluding(group.size(), args.exclude).map_err(usage)?),
    };
    let bak = group.bak();
    let signer =
        issuer.as_ref().filter(|_| args.sign).map_or(Signer::Mac(&bak), |issuer| Signer::Rsa(issuer.key()));
    let objects = group
        .issue(&purchase, &audience)
        .and_then(|objects| {
            objects
                .iter()
                .map(|bcro| bcro.to_bytes(args.layout, signer, random))
                .collect::<Result<Vec<_>, _>>()
        })
        .map_err(usage)?;
    files::write(&args.output, &objects.concat())?;
    if !files::is_standard(&args.output) {
        say!(
            "Issued the purchase item {} as {} to {}",
            purchase.item,
            output::counted(objects.len(), "BCRO"),
            shown(&args.output)
        );
        output::answer(|| {
            json!({
                "item": purchase.item,
                "objects": objects.len(),
                "content_id": args.bci.content_id(),
            })
        });
    }
    Ok(())
}
