//! `vsrm play`: content, decrypted as it is paid for.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;
use srm_client::{Agent, Clock, Media, Receipt};
use srm_core::Action;

use super::consume::{UseFlags, granted};
use crate::context::Context;
use crate::error::{CliResult, InFile, shown};
use crate::files::{self, Output};
use crate::output;

#[derive(clap::Args)]
#[command(
    after_help = "Without --action it takes the first of play, display and execute that the rights grant."
)]
pub(crate) struct Args {
    /// A DCF of version 1 or 2, or a DRM message
    file: PathBuf,
    /// Where the decrypted content goes; - is standard output
    #[arg(short, long, value_name = "PATH")]
    output: PathBuf,
    /// Which of several containers, from 1
    #[arg(long, value_name = "N")]
    container: Option<usize>,
    #[command(flatten)]
    usage: UseFlags,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let media = files::open_media(&args.file, args.container)?;
    let container = media.container();
    args.usage.check_period([&container.content_id].into_iter().chain(&container.group_id))?;
    let target = Output::create(&args.output, container.plaintext_length.unwrap_or(0))?;
    let (length, paid) = if container.needs_rights() {
        let mut options = args.usage.options(cx);
        options.clock = Clock::running_from(cx.now());
        cx.with_any_rights(options, |agent| play(&args, agent, &media, target))?
    } else {
        if cx.names_a_target {
            cx.agent()?;
        }
        (target.decrypt(&media.decrypt(None).in_file(&args.file)?, &args.file)?, None)
    };
    paid.iter().for_each(|(_, receipt)| args.usage.warn_if_cut_short(receipt));
    if !files::is_standard(&args.output) {
        say!(
            "{}",
            paid.as_ref()
                .map_or("The content is not encrypted, so it needs no rights".into(), |(action, receipt)| {
                    granted(*action, receipt, cx.now())
                })
        );
        say!("Wrote {length} bytes to {}", shown(&args.output));
        output::answer(|| {
            json!({
                "granted": true,
                "action": paid.as_ref().map(|paid| paid.0),
                "receipt": paid.as_ref().map(|paid| &paid.1),
                "bytes": length,
            })
        });
    }
    Ok(())
}

/// Returns the bytes written, and what was paid.
fn play(
    args: &Args,
    agent: &mut Agent,
    media: &Media,
    target: Output,
) -> CliResult<(u64, Option<(Action, Receipt)>)> {
    let playback = agent.play_media(media, args.usage.action).in_file(&args.file)?;
    for id in playback.installed() {
        output::aside(format_args!("installed the file's own rights {id} on the device"));
    }
    if let Some(length) = &args.usage.length {
        playback.set_paused(true)?;
        playback.prepay(Duration::from_secs(length.seconds())).in_file(&args.file)?;
        playback.set_paused(false)?;
    }
    let length = target.decrypt(&playback, &args.file);
    // Time is charged even if the output broke off: some of the content has gone out.
    let receipt = playback.finish();
    Ok((length?, playback.action().zip(receipt?)))
}
