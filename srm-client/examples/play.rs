//! A whole DRM agent. `play HOME RIGHTS-FILE DCF` installs rights on the card that `vsrm serve` offers in
//! that home, pays for one play, and writes the content to standard output.

use std::fs::{self, File};
use std::io;

use srm_client::formats::dcf::Dcf;
use srm_client::transport::Socket;
use srm_client::{Action, Address, Agent, Device, Options, Place, convert};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, home, rights, dcf] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: play HOME RIGHTS-FILE DCF".into());
    };
    let device = Device::open(format!("{home}/devices/default.db"))?;
    let mut agent = Agent::new(device, Options::default())?;
    agent.connect(Socket::new(Address::Unix(format!("{home}/vsrm.sock").into()), None))?;
    for rights in convert(&fs::read(rights)?, &agent.keys())? {
        agent.install(&rights, Place::Card)?;
    }

    let mut file = File::open(dcf)?;
    let dcf = Dcf::read(&mut file)?;
    let (using, mut content) = agent.play(&dcf.containers[0], file, Action::Play)?;
    io::copy(&mut content, &mut io::stdout())?;
    eprintln!("rendered for {} s", using.finish()?.rendered);
    Ok(())
}
