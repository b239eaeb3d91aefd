//! `vsrm watch`: a daemon's exchanges as they happen.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde_json::json;
use srm_lab::referee::{Finding, Live};
use srm_lab::trace::{Decoder, Printer};

use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, shown};
use crate::output;

const PAUSE: Duration = Duration::from_millis(250);
/// How long the daemon keeps exchanges for a watcher that has stopped asking.
const LEASE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(
    after_help = "It shows every card, or the one that --card names. With --json it prints one object a line."
)]
pub(crate) struct Args {
    /// Also show the bytes of each APDU
    #[arg(long)]
    bytes: bool,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let home = cx.home()?;
    crate::signals::catch(cx)?;
    if let Some(card) = cx.typed_card()
        && home.is_served()
    {
        home.control(card, srm_daemon::Control::Status)?;
    }
    let mut next = home.overhear(None, Duration::ZERO, LEASE)?.next;
    say!("ready: watching the daemon of {}", shown(home.root()));
    output::answer(|| json!({ "ready": true }));

    let mut decoder = Decoder::default();
    let mut printer = Printer::new(args.bytes);
    let mut referee = Live::default();
    let mut asked = Instant::now();
    let mut is_last_look = false;
    let ending = loop {
        if is_last_look || output::is_closed() {
            break Ok(());
        }
        is_last_look = cx.cancelled.load(Ordering::SeqCst);
        let has_lapsed = std::mem::replace(&mut asked, Instant::now()).elapsed() > LEASE;
        let mut heard = match home.overhear(Some(next), PAUSE, LEASE) {
            Ok(heard) => heard,
            Err(_) if !home.is_served() => break Err(CliError::new(Exit::Failed, "the daemon has stopped")),
            Err(error) => break Err(error.into()),
        };
        next = heard.next;
        if heard.missed > 0 || has_lapsed {
            let more = if has_lapsed { " or more" } else { "" };
            say!("this watcher was too slow, and missed {}{more} exchanges", heard.missed);
            output::answer(|| json!({ "missed": heard.missed }));
            referee.skip();
        }
        heard.records.retain(|record| cx.typed_card().is_none_or(|card| card == record.card));
        for record in &heard.records {
            let exchange = decoder.record(record);
            say!("{}", printer.lines(&exchange));
            output::answer(|| json!({ "exchange": exchange }));
        }
        if !heard.records.is_empty() {
            referee.add(heard.records).iter().for_each(show);
        }
    };
    referee.finish().iter().for_each(show);
    ending
}

fn show(finding: &Finding) {
    let numbers: Vec<_> = finding.exchanges.iter().map(usize::to_string).collect();
    say!("!! {finding} (at {})", numbers.join(", "));
    say!("   should: {}", finding.rule.expected);
    say!("    fix:    {}", finding.fix);
    output::answer(|| json!({ "finding": finding }));
}
