use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use srm_lab::script::{FreshCard, Script};
use srm_lab::trace::Decoder;

use super::bench::Workbench;
use crate::context::Context;
use crate::failure::{Exit, Failure, Outcome};
use crate::output;

const HELP: &str = "Type an APDU in hex, a directive, reset, help or quit.
  00 A4 04 00 08 F0 53 52 4D 45 53 46 01 00    select the application
  #!auth                                       select and authenticate to a secure card
  #> 80 22 00 00 00000000 00                   header and data; lengths and sealing are seen to";

pub(super) fn run(bench: &mut Workbench, cx: &Context) -> Outcome {
    let failed = |error| Failure::new(Exit::Failed, format_args!("cannot use the terminal: {error}"));
    let (mut runner, mut editor) =
        (bench.runner(FreshCard::default(), ".".as_ref())?, DefaultEditor::new().map_err(failed)?);
    let (home, decoder) = (cx.home()?, Some(Decoder::default()));
    bench.decoder = decoder;
    // History is a convenience: a home that cannot keep it stops nothing.
    let history = home.root().join("shell.history");
    drop((srm_io::file::create_private_dir(home.root()), editor.load_history(&history)));
    say!("{HELP}");
    loop {
        let line = match editor.readline("vsrm> ") {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            line => line.map_err(failed)?,
        };
        match &*line.trim().to_lowercase() {
            "exit" | "quit" => return Ok(()),
            "help" | "?" => say!("{HELP}"),
            _ => {
                drop((editor.add_history_entry(&line), editor.append_history(&history)));
                Script::parse(line.as_bytes())
                    .and_then(|script| runner.run(&script, bench))
                    .unwrap_or_else(|error| output::aside(error.cause));
            }
        }
    }
}
