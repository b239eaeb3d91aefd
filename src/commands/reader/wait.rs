//! `vsrm reader wait`.

use std::time::{Duration, Instant};

use serde_json::json;
use srm_client::transport::Pcsc;
use srm_core::Period;

use crate::context::Context;
use crate::error::{CliError, CliResult, Exit, usage};
use crate::output;

/// Nothing announces that pcscd has started.
const RETRY: Duration = Duration::from_millis(50);

pub(super) fn run(present: bool, timeout: &Period, cx: &Context) -> CliResult {
    let name = cx.reader.as_deref().ok_or_else(|| usage("name the reader with --reader NAME"))?;
    let started = Instant::now();
    let left = || Duration::from_secs(timeout.seconds()).saturating_sub(started.elapsed());
    while let Err(error) = Pcsc::new(name).and_then(|reader| reader.wait_for(present, left())) {
        if left().is_zero() {
            let hint = "`vsrm reader doctor` looks for the cause";
            return Err(CliError::new(
                Exit::Failed,
                format_args!("gave up after {}: {error}; {hint}", timeout.in_words()),
            ));
        }
        std::thread::sleep(RETRY);
    }
    output::answer(|| json!({ "present": present }));
    Ok(())
}
