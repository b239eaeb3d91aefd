//! `vsrm trigger`: ROAP triggers.

use std::path::{Path, PathBuf};

use serde_json::json;
use srm_core::Random;
use srm_formats::Domain;
use srm_formats::roap::{Issuer, Trigger};
use srm_formats::wbxml::Table;

use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, InFile};
use crate::{files, output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Print a trigger as canonical XML
    Decode(Input),
    /// Write a trigger as WBXML
    Encode {
        /// The trigger, as XML or WBXML
        file: PathBuf,
        /// The code table to write with
        #[arg(long, default_value = "final", value_parser = values::table())]
        table: Table,
        /// The WBXML file
        #[arg(short, long, value_name = "PATH")]
        output: PathBuf,
    },
    /// Check the signature of a leaveDomain trigger
    Verify {
        #[command(flatten)]
        input: Input,
        /// The domain's key [default: the device's]
        #[arg(long, value_name = "HEX", value_parser = values::array::<16>)]
        key: Option<[u8; 16]>,
    },
    /// Sign a leaveDomain trigger, and print it
    Sign {
        #[command(flatten)]
        input: Input,
        /// The domain's key [default: the test issuer's]
        #[arg(long, value_name = "HEX", value_parser = values::array::<16>)]
        key: Option<[u8; 16]>,
    },
    /// Print a new, signed leaveDomain trigger from the test issuer
    Leave {
        /// The domain's id, such as family-001
        domain: String,
        /// The ROAP URL to state; it is never contacted
        #[arg(long, default_value = "http://ri.example.com/roap")]
        url: String,
    },
}

#[derive(clap::Args)]
struct Input {
    /// WBXML or XML
    file: PathBuf,
    /// The code table to read with [default: the one that yields a valid trigger]
    #[arg(long, value_parser = values::table())]
    table: Option<Table>,
}

fn read(path: &Path, table: Option<Table>) -> CliResult<Trigger> {
    Trigger::read(&files::read(path)?, table).in_file(path)
}

pub(crate) fn run(args: Args, cx: &Context) -> CliResult {
    let random = &mut Random::system();
    let trigger = match args.command {
        Command::Decode(input) => read(&input.file, input.table)?,
        Command::Leave { domain, url } => {
            Issuer::new(cx.home()?.issuer(None)?).leave_domain(&cx.home()?.domain(&domain)?, &url, random)?
        }
        Command::Encode { file, table, output } => {
            let bytes = read(&file, None)?.to_wbxml(table).in_file(&file)?;
            return files::write(&output, &bytes)
                .map(|()| output::answer(|| json!({ "bytes": bytes.len() })));
        }
        Command::Sign { input, key } => {
            let trigger = read(&input.file, input.table)?;
            let id = trigger.domain.as_deref().unwrap_or_default();
            let domain = match key {
                Some(key) => Domain::new(id, key),
                None => cx.home()?.domain(id)?,
            };
            trigger.signed(&domain, random).in_file(&input.file)?
        }
        Command::Verify { input, key } => {
            let trigger = read(&input.file, input.table)?;
            let domains = match key {
                Some(key) => vec![Domain::new(trigger.domain.clone().unwrap_or_default(), key)],
                None => cx.device()?.settings()?.domains,
            };
            // A trigger for a domain that the device lacks fails verification too, and is no denial.
            let unverified = |error| CliError { exit: Exit::BadInput, ..CliError::from(error) };
            trigger.verify(&domains).map_err(unverified).in_file(&input.file)?;
            say!("The signature is right");
            output::answer(|| json!({ "verified": true }));
            return Ok(());
        }
    };
    // XML allows control characters that a terminal would obey, so there they are written as references.
    let is_terminal = std::io::IsTerminal::is_terminal(&std::io::stdout());
    let safe = |c: char| {
        if is_terminal && c.is_control() && !c.is_ascii_whitespace() {
            format!("&#x{:X};", u32::from(c))
        } else {
            c.into()
        }
    };
    if !cx.json {
        output::raw((trigger.to_xml().chars().map(safe).collect::<String>() + "\n").as_bytes());
    }
    output::answer(|| json!(trigger));
    Ok(())
}
