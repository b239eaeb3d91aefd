//! `vsrm bridge`: a card that is elsewhere, offered here.

use srm_client::Address;
use srm_lab::Bridge;

use super::serving::ReaderFlags;
use crate::context::Context;
use crate::error::{CliResult, InFile};

#[derive(clap::Args)]
#[command(after_help = "For faults and tears on that card, `vsrm card attach` it and run `vsrm serve`.")]
pub(crate) struct Args {
    /// A socket path, HOST:PORT, or PORT on loopback [default: bridge.sock in the home]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    #[command(flatten)]
    readers: ReaderFlags,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let place = cx.elsewhere()?;
    let stop = crate::signals::catch(cx)?;
    let in_home = || {
        let home = cx.home()?;
        srm_io::file::create_private_dir(home.root())
            .in_file(home.root())
            .map(|()| Address::Unix(home.root().join("bridge.sock")))
    };
    let mut config = args.readers.config(cx)?;
    config.listen.push(args.listen.map_or_else(in_home, Ok)?);
    let name = cx.reader.as_deref().unwrap_or(cx.card_name());
    let bridge = Bridge::with_slot(name, place.slot(&cx.patience())?, config)?;
    args.readers.announce(bridge.daemon());
    stop.wait();
    Ok(())
}
