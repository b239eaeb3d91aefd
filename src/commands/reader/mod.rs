use std::path::{Path, PathBuf};

use serde_json::json;
use srm_core::Period;

use crate::context::Context;
use crate::failure::{InFile, Outcome, usage};
use crate::targets::Takes;
use crate::{files, output, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the PC/SC readers
    List,
    /// Wait until the reader named by --reader has seen a card come
    Wait {
        /// Wait for it to go instead
        #[arg(long)]
        empty: bool,
        /// Fail after this long
        #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = values::duration)]
        timeout: Period,
    },
    /// Write the reader.conf entry that points pcscd, through vsrm's driver, at this home's daemon
    Conf {
        /// The driver, libsrm_ifd.so [default: the one beside this command]
        #[arg(long, value_name = "FILE")]
        library: Option<PathBuf>,
        /// How many slots the reader has
        #[arg(
            long,
            value_name = "N",
            default_value_t = 1,
            value_parser = clap::value_parser!(u8).range(1..=16)
        )]
        slots: u8,
        /// Give up on a command after this many seconds
        #[arg(
            long,
            value_name = "SECONDS",
            default_value_t = 30,
            value_parser = clap::value_parser!(u32).range(1..)
        )]
        timeout: u32,
        /// Where the entry goes, such as /etc/reader.conf.d/vsrm
        #[arg(short, long, value_name = "PATH", default_value = "-")]
        output: PathBuf,
    },
}

impl Args {
    pub(crate) fn takes(&self) -> Takes {
        Takes { reader: matches!(self.command, Command::Wait { .. }), ..Takes::NONE }
    }
}

pub(crate) fn run(args: Args, cx: &Context) -> Outcome {
    match args.command {
        Command::Conf { library, slots, timeout, output } => {
            let library = library.map_or_else(
                || std::env::current_exe().map(|own| own.with_file_name("libsrm_ifd.so")),
                std::path::absolute,
            )?;
            if !library.is_file() {
                return Err(usage(
                    "the driver is not there; build it with `cargo build --release -p srm-ifd`, or give \
                     --library",
                )
                .in_file(&library));
            }
            // pcscd takes an entry as whole once it has a library, so that line comes last.
            let entry = format!(
                "FRIENDLYNAME \"vsrm\"\nDEVICENAME unix:{}:slots={slots}:timeout={timeout}\nLIBPATH {}\n",
                plain(&cx.home()?.socket())?,
                plain(&library)?
            );
            if cx.json && files::is_standard(&output) {
                output::answer(|| json!({ "entry": entry }));
                return Ok(());
            }
            files::write(&output, entry.as_bytes())?;
            // pcscd may run as a user of its own.
            if output.is_file() {
                std::fs::set_permissions(&output, std::os::unix::fs::PermissionsExt::from_mode(0o644))
                    .in_file(&output)
            } else {
                Ok(())
            }
        }
        #[cfg(feature = "pcsc")]
        Command::List => {
            let readers = srm_client::transport::Pcsc::readers()?;
            readers.iter().for_each(|name| say!("{}", srm_core::Printable(name)));
            output::answer(|| json!({ "readers": readers }));
            Ok(())
        }
        #[cfg(feature = "pcsc")]
        Command::Wait { empty, timeout } => {
            let reader = srm_client::transport::Pcsc::new(
                cx.reader.as_deref().ok_or_else(|| usage("name the reader with --reader NAME"))?,
            )?;
            reader.wait_for(!empty, std::time::Duration::from_secs(timeout.seconds()))?;
            output::answer(|| json!({ "present": !empty }));
            Ok(())
        }
        #[cfg(not(feature = "pcsc"))]
        _ => Err(crate::failure::without_pcsc()),
    }
}

/// reader.conf has no quoting.
fn plain(path: &Path) -> Outcome<&str> {
    let fits = |text: &&str| text.chars().all(|c| c.is_ascii_alphanumeric() || "/-._@".contains(c));
    path.to_str().filter(fits).ok_or_else(|| {
        usage("pcscd can read only letters, digits and / - . _ @ in a path; use another folder or a link")
            .in_file(path)
    })
}
