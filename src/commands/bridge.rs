use srm_client::Address;
use srm_lab::Bridge;

use super::serve::{announce, stop_signals};
use crate::context::Context;
use crate::failure::{InFile, Outcome, usage};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A socket path, HOST:PORT, or PORT on loopback [default: bridge.sock in the home]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
}

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    if !cx.is_elsewhere() {
        return Err(usage("name the reader with --reader NAME; `vsrm reader list` shows them"));
    }
    let (transport, mut stop) = (cx.transport()?, stop_signals()?);
    let in_home = || {
        let home = cx.home()?;
        srm_io::file::create_private_dir(home.root())
            .in_file(home.root())
            .map(|()| Address::Unix(home.root().join("bridge.sock")))
    };
    let bridge = Bridge::start(transport, &args.listen.map_or_else(in_home, Ok)?)?;
    announce(std::slice::from_ref(bridge.address()));
    stop.forever().next();
    Ok(())
}
