//! The `vsrm` command.

use std::process::ExitCode;

fn main() -> ExitCode {
    vsrm_command::main(&std::env::args_os().collect::<Vec<_>>()).into()
}
