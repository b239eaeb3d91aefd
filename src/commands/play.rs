//! `vsrm play`: content, decrypted as it is paid for.

use std::path::PathBuf;
use std::sync::mpsc;
use std::sync::mpsc::RecvTimeoutError::Timeout;
use std::time::{Duration, Instant};

use serde_json::json;
use srm_client::{Agent, Clock, Denial, Error, Place, Use};
use srm_core::{Action, Period};
use srm_formats::dcf::Dcf;

use super::consume::{UseFlags, granted};
use crate::context::Context;
use crate::failure::{Failure, InFile, Outcome, shown};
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

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    let (dcf, container, mut source) = files::open_dcf(&args.file, args.container)?;
    args.usage.check_period([&container.content_id].into_iter().chain(&container.group_id))?;
    let target = Output::create(&args.output, container.plaintext_length.unwrap_or(0))?;
    let (length, paid) = if !container.needs_rights() {
        if cx.names_a_target {
            cx.agent()?;
        }
        (target.decrypt(container.open(source, None).in_file(&args.file)?, &args.file)?, None)
    } else {
        let mut options = args.usage.options(cx);
        if args.usage.length.is_none() {
            options.clock = Clock::running_from(cx.now());
        }
        let clock = options.clock.clone();
        cx.with_any_rights(options, |agent| {
            let mut actions = args
                .usage
                .action
                .map_or(vec![Action::Execute, Action::Display, Action::Play], |action| vec![action]);
            let mut embedded = Some(&dcf).filter(|dcf| !dcf.embedded_rights().is_empty());
            let mut refusal = None;
            while let Some(&action) = actions.last() {
                let error = match agent.play(&container, &mut source, action) {
                    Ok((mut using, content)) => {
                        if let Some(length) = &args.usage.length {
                            pay_in_advance(&mut using, &clock, length).in_file(&args.file)?;
                        }
                        let paid = args.usage.length.as_ref().map(|_| using.rendered());
                        let length = keeping_time(&clock, paid, || target.decrypt(content, &args.file));
                        // Time is charged even if the output broke off: some of the content has gone out.
                        let receipt = using.finish();
                        return Ok((length?, Some((action, receipt?))));
                    }
                    Err(error) => error,
                };
                match error {
                    Error::NoRights(_) if let Some(dcf) = embedded.take() => {
                        install_embedded(agent, dcf).in_file(&args.file)?
                    }
                    Error::Denied(Denial::NotGranted { .. }) => {
                        actions.pop();
                        refusal.get_or_insert(error);
                    }
                    _ => return Err(Failure::from(error).in_file(&args.file)),
                }
            }
            Err(Failure::from(refusal.unwrap_or(Error::NoRights(container.content_id.clone())))
                .in_file(&args.file))
        })?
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

fn pay_in_advance(using: &mut Use, clock: &Clock, length: &Period) -> Result<(), Error> {
    let stated = Duration::from_secs(length.seconds());
    clock.advance(using.remaining().map_or(stated, |left| left.min(stated)));
    using.checkpoint()
}

/// Runs `render`. If that outlasts the time that was `paid` in advance, the fixed clock follows, so that the rest is
/// charged too.
fn keeping_time<T>(clock: &Clock, paid: Option<Duration>, render: impl FnOnce() -> T) -> T {
    const SECOND: Duration = Duration::from_secs(1);
    let Some(paid) = paid else { return render() };
    let (finish, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let started = Instant::now();
            let mut counted = paid;
            while finished.recv_timeout(counted.saturating_add(SECOND).saturating_sub(started.elapsed()))
                == Err(Timeout)
            {
                clock.advance(SECOND);
                counted += SECOND;
            }
        });
        let rendered = render();
        drop(finish);
        rendered
    })
}

fn install_embedded(agent: &mut Agent, dcf: &Dcf) -> Outcome {
    for rights in dcf.convert_embedded(&agent.keys()) {
        match rights
            .map_err(Error::from)
            .and_then(|rights| agent.install(&rights, Place::Device).map(|_| rights))
        {
            Ok(rights) => {
                output::aside(format_args!("installed the file's own rights {} on the device", rights.id()))
            }
            Err(error @ Error::Store(_)) => return Err(error.into()),
            Err(error) => warn!("rights inside the file were passed over: {error}"),
        }
    }
    Ok(())
}
