//! `vsrm generate`: files for other programs.

use std::path::PathBuf;

use crate::context::Context;
use crate::error::{CliResult, InFile};
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the Lua dissector for Wireshark and tshark
    Wireshark,
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    match args.what {
        What::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(cx.grammar.clone(), &folder))
            .in_file(&folder),
        What::Wireshark => {
            output::raw(srm_lab::trace::dissector().as_bytes());
            Ok(())
        }
        What::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut cx.grammar.clone(), "vsrm", &mut script);
            output::raw(&script);
            Ok(())
        }
    }
}
