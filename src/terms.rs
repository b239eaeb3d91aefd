//! The short flags from which the test issuers make permissions.

use srm_core::{Action, Clause, Constraint, Period, Permission, System, Time};

use crate::failure::{Outcome, usage};
use crate::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Actions")]
pub(crate) struct Terms {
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
    #[arg(long, value_name = "MODE", value_parser = ["move", "copy"], requires = "system")]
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
    /// The seconds after which a use counts for --timed-count
    #[arg(long, value_name = "SECONDS", requires = "timed_count", help_heading = "Constraints")]
    timer: Option<u32>,
    /// Not before this time
    #[arg(long, value_name = "TIME", help_heading = "Constraints")]
    from: Option<Time>,
    /// Not after this time; a date alone means the midnight that starts it
    #[arg(long, value_name = "TIME", help_heading = "Constraints")]
    until: Option<Time>,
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

impl Terms {
    /// An object that inherits may grant nothing of its own.
    pub(crate) fn permissions(&self, inherits: bool) -> Outcome<Vec<Permission>> {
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
        let systems = Constraint::System {
            systems: self
                .system
                .iter()
                .map(|uid| System { uid: uid.clone(), version: "1.0".into() })
                .collect(),
        };
        let common = [
            self.count.map(Constraint::count),
            self.timed_count.zip(self.timer).map(|(count, timer)| Constraint::timed_count(count, timer)),
            self.from.or(self.until).map(|_| Constraint::Datetime { start: self.from, end: self.until }),
            self.interval.clone().map(Constraint::interval),
            self.accumulated.clone().map(Constraint::accumulated),
            self.individual.first().map(|_| Constraint::Individual { identities: self.individual.clone() }),
            (!self.system.is_empty() && self.export.is_empty()).then(|| systems.clone()),
        ];
        let common: Vec<_> = common.into_iter().flatten().collect();
        let clause = |action: Action| Clause {
            action: Some(action),
            constraints: common
                .iter()
                .filter(|_| !self.shared)
                .chain(action.is_export().then_some(&systems))
                .cloned()
                .collect(),
        };
        let mut clauses: Vec<_> = Action::ALL
            .iter()
            .zip(granted)
            .filter(|(_, granted)| *granted)
            .map(|(action, _)| clause(*action))
            .collect();
        if clauses.is_empty() {
            return if inherits && common.is_empty() {
                Ok(Vec::new())
            } else {
                Err(usage("name an action to grant, such as --play"))
            };
        }
        clauses.splice(
            ..0,
            (self.shared && !common.is_empty()).then_some(Clause { action: None, constraints: common }),
        );
        Ok(vec![Permission { clauses }])
    }
}
