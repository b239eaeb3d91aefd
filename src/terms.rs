//! The short flags from which the test issuers make permissions.

use srm_core::{Action, Period, Permission, Time};

use crate::error::{CliResult, usage};
use crate::values::{self, Moment};

#[derive(clap::Args)]
#[command(next_help_heading = "Actions")]
pub(crate) struct TermFlags {
    /// Grant play
    #[arg(long)]
    play: bool,
    /// Grant display
    #[arg(long)]
    display: bool,
    /// Grant execute
    #[arg(long)]
    execute: bool,
    /// Grant print
    #[arg(long)]
    print: bool,
    /// Grant export to a --system, as a move or a copy
    #[arg(long, value_name = "MODE", value_parser = values::one_of(["move", "copy"]), requires = "system")]
    export: Vec<String>,
    /// Grant access to a broadcast
    #[arg(long)]
    access: bool,
    /// Grant recording a broadcast
    #[arg(long)]
    save: bool,
    /// At most N uses
    #[arg(long, value_name = "N", help_heading = "Constraints")]
    count: Option<u32>,
    /// At most N uses that last as long as --timer
    #[arg(long, value_name = "N", requires = "timer", help_heading = "Constraints")]
    timed_count: Option<u32>,
    /// The time after which a use counts for --timed-count
    #[arg(long, value_name = "DURATION", value_parser = values::seconds, requires = "timed_count", help_heading = "Constraints")]
    timer: Option<u32>,
    /// Not before this time
    #[arg(long, value_name = "TIME", value_parser = values::moment, allow_hyphen_values = true, help_heading = "Constraints")]
    from: Option<Moment>,
    /// Not after this time; a date alone means the midnight that starts it
    #[arg(long, value_name = "TIME", value_parser = values::moment, allow_hyphen_values = true, help_heading = "Constraints")]
    until: Option<Moment>,
    /// For this long from the first use
    #[arg(long, value_name = "DURATION", value_parser = values::duration, help_heading = "Constraints")]
    interval: Option<Period>,
    /// For this much rendering time
    #[arg(long, value_name = "DURATION", value_parser = values::duration, help_heading = "Constraints")]
    accumulated: Option<Period>,
    /// Only for this identity, such as IMSI:001010123456789 (repeatable)
    #[arg(long, value_name = "ID", help_heading = "Constraints")]
    individual: Vec<String>,
    /// Only to this system (repeatable); with --export it binds the export alone
    #[arg(long, value_name = "NAME", help_heading = "Constraints")]
    system: Vec<String>,
    /// Let the actions share the constraints, and so one count; else each has its own
    #[arg(long, help_heading = "Constraints")]
    shared: bool,
}

impl TermFlags {
    /// An object that inherits may grant nothing of its own.
    pub(crate) fn permissions(&self, inherits: bool, now: Time) -> CliResult<Vec<Permission>> {
        let exports = |mode: &str| self.export.iter().any(|given| given == mode);
        let granted = [
            self.play,
            self.display,
            self.execute,
            self.print,
            exports("move"),
            exports("copy"),
            self.access,
            self.save,
        ];
        let mut terms = srm_formats::Terms::default();
        terms.actions = Action::ALL
            .iter()
            .zip(granted)
            .filter(|(_, granted)| *granted)
            .map(|(action, _)| *action)
            .collect();
        terms.count = self.count;
        terms.timed_count = self.timed_count.zip(self.timer);
        terms.from = self.from.map(|moment| moment.resolve(now));
        terms.until = self.until.map(|moment| moment.resolve(now));
        terms.interval.clone_from(&self.interval);
        terms.accumulated.clone_from(&self.accumulated);
        terms.individuals.clone_from(&self.individual);
        terms.systems.clone_from(&self.system);
        terms.shared = self.shared;
        if terms.actions.is_empty() && !(inherits && terms.constraints().is_empty()) {
            return Err(usage("name an action to grant, such as --play"));
        }
        let permissions = terms.permissions();
        if let Some(warning) = srm_formats::backwards(&permissions) {
            warn!("{warning}");
        }
        Ok(permissions)
    }
}
