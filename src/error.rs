//! Why a command failed, and the exit code that says so.

use std::fmt::Display;
use std::path::Path;

use serde::{Serialize, Serializer};
use serde_json::json;
use srm_client::Reason;
use srm_core::pki::PkiError;
use srm_core::{ContentId, Printable, RoId};
use srm_formats::ErrorKind;

use crate::{hints, output};

pub(crate) type CliResult<T = ()> = Result<T, CliError>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Exit {
    Failed = 1,
    Usage = 2,
    Denied = 3,
    BadInput = 4,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct CliError {
    #[serde(rename = "kind")]
    pub exit: Exit,
    /// The library's word for the cause, which is finer than the exit code.
    #[serde(serialize_with = "by_name")]
    pub reason: Reason,
    /// Empty if it has been reported already.
    pub message: String,
    /// The id that nothing was found for.
    #[serde(skip)]
    pub sought: Option<Sought>,
}

/// Writes a reason as the word that C and Python have for it.
fn by_name<S: Serializer>(reason: &Reason, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(reason.name())
}

#[derive(Debug, Clone)]
pub(crate) enum Sought {
    Content(ContentId),
    Rights(RoId),
    /// A card or a device of the home: which of the two, and its name.
    Named(&'static str, String),
}

impl CliError {
    pub(crate) fn new(exit: Exit, message: impl Display) -> Self {
        let reason = if exit == Exit::BadInput { Reason::Malformed } else { Reason::Other };
        Self { exit, reason, message: message.to_string(), sought: None }
    }

    pub(crate) fn because(self, reason: Reason) -> Self {
        Self { reason, ..self }
    }

    pub(crate) fn with_hint(mut self, hint: Option<&str>) -> Self {
        self.message.extend(hint.map(|hint| format!("; {hint}")));
        self
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { message: format!("{}: {}", shown(path), self.message), ..self }
    }
}

/// Reports a command's failure, or a failure to write its output, and returns the exit code.
pub(crate) fn finish(outcome: CliResult) -> u8 {
    let failure = match (outcome, output::write_error()) {
        (Ok(()), None) => return 0,
        (Ok(()), Some(error)) => {
            CliError::new(Exit::Failed, format_args!("cannot write the output: {error}"))
        }
        (Err(failure), _) => failure,
    };
    if !failure.message.is_empty() {
        output::aside(&failure.message);
    }
    if !output::has_answered() {
        output::answer(|| json!({ "error": failure }));
    }
    failure.exit as u8
}

pub(crate) fn usage(message: impl Display) -> CliError {
    CliError::new(Exit::Usage, message)
}

pub(crate) fn shown(path: &Path) -> String {
    Printable(&path.to_string_lossy()).to_string()
}

pub(crate) trait InFile<T> {
    /// Names the file that an error is about.
    fn in_file(self, path: &Path) -> CliResult<T>;
}

impl<T, E: Into<CliError>> InFile<T> for Result<T, E> {
    fn in_file(self, path: &Path) -> CliResult<T> {
        self.map_err(|error| error.into().in_file(path))
    }
}

#[cfg(not(feature = "pcsc"))]
pub(crate) fn without_pcsc() -> CliError {
    usage(
        "this vsrm was built without PC/SC; install libpcsclite-dev and pkg-config, and build it with \
         `--features pcsc`",
    )
}

/// Errors that all mean that an input breaks its format.
macro_rules! malformed {
    ($($source:ty),*) => {$(
        impl From<$source> for CliError {
            fn from(error: $source) -> Self {
                Self::new(Exit::BadInput, &error)
            }
        }
    )*};
}

malformed!(srm_core::DecodeError, srm_core::TooLarge, srm_io::trace::TraceError);

impl From<std::io::Error> for CliError {
    fn from(error: std::io::Error) -> Self {
        // A read of content fails with the agent's error when the rights run out.
        match error.get_ref().and_then(|inner| inner.downcast_ref::<srm_client::Error>()) {
            Some(inner) => Self::new(of_agent(inner), &error).because(inner.reason()),
            None => Self::new(Exit::Failed, &error),
        }
    }
}

impl From<srm_client::transport::TransportError> for CliError {
    fn from(error: srm_client::transport::TransportError) -> Self {
        Self::new(Exit::Failed, &error).because(srm_client::Error::from(error).reason())
    }
}

impl From<PkiError> for CliError {
    fn from(error: PkiError) -> Self {
        let is_malformed = matches!(error, PkiError::Malformed { .. });
        Self::new(Exit::BadInput, &error).because(if is_malformed {
            Reason::Malformed
        } else {
            Reason::Unverified
        })
    }
}

impl From<srm_daemon::Error> for CliError {
    fn from(error: srm_daemon::Error) -> Self {
        Self::new(of_card(&error), &error)
    }
}

impl From<srm_formats::Error> for CliError {
    fn from(error: srm_formats::Error) -> Self {
        let failure = Self::new(of_format(&error), &error).with_hint(hints::of_format(&error));
        failure.because(srm_client::Error::from(error).reason())
    }
}

impl From<srm_lab::Error> for CliError {
    fn from(error: srm_lab::Error) -> Self {
        let exit = match &error {
            srm_lab::Error::Agent(error) => of_agent(error),
            srm_lab::Error::Card(error) => of_card(error),
            srm_lab::Error::NoSuchCase(_)
            | srm_lab::Error::NoSuchRule(_)
            | srm_lab::Error::RequiredNotRun(_)
            | srm_lab::Error::UnfitState(_) => Exit::Usage,
            _ => Exit::Failed,
        };
        let sought = match &error {
            srm_lab::Error::Missing { kind, name, .. } => Some(Sought::Named(kind, name.clone())),
            _ => None,
        };
        let failure = Self { sought, ..Self::new(exit, &error) }.with_hint(hints::of_lab(&error));
        match &error {
            srm_lab::Error::Agent(error) => failure.because(error.reason()),
            _ => failure,
        }
    }
}

impl From<srm_client::Error> for CliError {
    fn from(error: srm_client::Error) -> Self {
        let sought = match &error {
            srm_client::Error::NoRights(id) => Some(Sought::Content(id.clone())),
            srm_client::Error::NotFound(id) => Some(Sought::Rights(id.clone())),
            _ => None,
        };
        let failure = Self::new(of_agent(&error), &error).because(error.reason());
        Self { sought, ..failure }.with_hint(hints::of_agent(&error))
    }
}

fn of_format(error: &srm_formats::Error) -> Exit {
    match error.kind() {
        ErrorKind::Io => Exit::Failed,
        ErrorKind::NotAddressed => Exit::Denied,
        _ => Exit::BadInput,
    }
}

fn of_agent(error: &srm_client::Error) -> Exit {
    match error.kind() {
        srm_client::ErrorKind::Denied => Exit::Denied,
        srm_client::ErrorKind::BadInput => Exit::BadInput,
        _ => Exit::Failed,
    }
}

fn of_card(error: &srm_daemon::Error) -> Exit {
    match error {
        srm_daemon::Error::Atr(_) => Exit::Usage,
        srm_daemon::Error::Image(_) | srm_daemon::Error::Pki(_) => Exit::BadInput,
        _ => Exit::Failed,
    }
}

/// The failures of a command that goes on after each.
#[derive(Default, Serialize)]
pub(crate) struct CliErrors(Vec<CliError>);

impl CliErrors {
    pub(crate) fn report<T>(&mut self, outcome: CliResult<T>) -> Option<T> {
        outcome
            .inspect_err(|failure| output::aside(&failure.message))
            .map_err(|failure| self.0.push(failure))
            .ok()
    }

    /// The highest exit code among them.
    pub(crate) fn outcome(&self) -> CliResult {
        self.0.iter().map(|failure| failure.exit).max().map_or(Ok(()), |exit| Err(CliError::new(exit, "")))
    }
}
