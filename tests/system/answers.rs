//! Checks of what a command answers with `--json`, which stays the same when its wording changes.

use serde_json::Value;

use crate::sandbox::{Ran, Sandbox};

impl Sandbox {
    /// Gives `--json` to the last command of `line`, and returns its answer.
    #[track_caller]
    pub(crate) fn answer(&self, code: i32, line: &str) -> Value {
        last_document(&self.exits(code, &format!("{line} --json")))
    }

    /// Requires that the last command of `line` fails with `code`, and that its first error has this reason.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, reason: &str, line: &str) -> Ran {
        let ran = self.exits(code, &format!("{line} --json"));
        assert_eq!(first_error(&ran)["reason"], reason, "{ran:?}");
        ran
    }

    /// Requires that vsrm itself refuses `line` as wrong usage. What the parser rejects gives no JSON, and fails here.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str) -> Ran {
        let ran = self.exits(2, &format!("{line} --json"));
        assert_eq!(first_error(&ran)["kind"], "usage", "{ran:?}");
        ran
    }

    /// Requires that the last command of `line` succeeds, and that `left` remains of the counts and times of the
    /// rights in its answer, in their order. Two plays and one minute are "2 60s".
    #[track_caller]
    pub(crate) fn leaves(&self, left: &str, line: &str) -> Ran {
        let ran = self.ok(&format!("{line} --json"));
        assert_eq!(remainders(&last_document(&ran)).join(" "), left, "`{line}`: {}", ran.out);
        ran
    }

    /// Requires that an install takes nothing, because it has taken that broadcast before.
    #[track_caller]
    pub(crate) fn passes_over(&self, install: &str) {
        let answer = self.answer(0, install);
        assert_eq!(answer["installed"], serde_json::json!([]), "{install}");
        assert!(answer["installed_before"][0]["id"].is_string(), "`{install}`: {answer}");
    }

    /// The numbers of cases that passed and were skipped, in a check that fails none and exits with `code`.
    #[track_caller]
    pub(crate) fn passed_and_skipped(&self, code: i32, line: &str) -> [u64; 2] {
        let verdict = self.answer(code, line);
        assert_eq!(verdict["failed"], 0, "{verdict}");
        ["passed", "skipped"].map(|outcome| verdict[outcome].as_u64().unwrap())
    }

    /// Requires that a check passes, with no case skipped.
    #[track_caller]
    pub(crate) fn passes_all(&self, check: &str) {
        let [passed, skipped] = self.passed_and_skipped(0, check);
        assert!(passed > 0 && skipped == 0, "`{check}`: {passed} passed, {skipped} skipped");
    }

    /// Requires that a check or a sweep fails with a finding under this rule, and returns its answer.
    #[track_caller]
    pub(crate) fn finds(&self, rule: &str, check: &str) -> Value {
        let verdict = self.answer(1, check);
        assert!(values_of("rule", &verdict).contains(&&rule.into()), "`{check}`: {verdict}");
        verdict
    }

    /// Whether the home's only card takes extended APDUs, which one of the profile t0 does not.
    pub(crate) fn has_extended_apdus(&self) -> bool {
        self.answer(0, "vsrm card list")["cards"][0]["info"]["extended_apdus"].as_bool().unwrap()
    }

    /// The exchanges of a trace.
    #[track_caller]
    pub(crate) fn exchanges(&self, trace: &str) -> Vec<Value> {
        self.answer(0, &format!("vsrm trace {trace}"))["exchanges"].as_array().unwrap().clone()
    }

    /// The last exchange of a trace that has this command.
    #[track_caller]
    pub(crate) fn last_exchange(&self, trace: &str, command: &str) -> Value {
        let exchanges = self.exchanges(trace);
        let found = exchanges.iter().rfind(|exchange| exchange["command"] == command);
        found.unwrap_or_else(|| panic!("no {command} in {exchanges:#?}")).clone()
    }
}

/// The value of a named field in the `request` or the `reply` of an exchange.
#[track_caller]
pub(crate) fn field<'a>(fields: &'a Value, name: &str) -> &'a str {
    let found = fields.as_array().unwrap().iter().find(|field| field[0] == name);
    found.unwrap_or_else(|| panic!("no {name} in {fields}"))[1].as_str().unwrap()
}

/// Every value under the key `name`, at any depth.
pub(crate) fn values_of<'a>(name: &str, document: &'a Value) -> Vec<&'a Value> {
    match document {
        Value::Array(items) => items.iter().flat_map(|item| values_of(name, item)).collect(),
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(key, value)| if key == name { vec![value] } else { values_of(name, value) })
            .collect(),
        _ => Vec::new(),
    }
}

fn remainders(document: &Value) -> Vec<String> {
    let short = |value: &Value| match value.as_str() {
        Some(time) => format!("{}s", time.parse::<srm_core::Period>().unwrap().seconds()),
        None => value.to_string(),
    };
    values_of("remaining", document).into_iter().map(short).collect()
}

/// A command that takes several files lists its errors.
#[track_caller]
fn first_error(ran: &Ran) -> Value {
    let answer = last_document(ran);
    answer.get("error").unwrap_or(&answer["errors"][0]).clone()
}

/// Earlier commands of the line may have printed text before it.
#[track_caller]
fn last_document(ran: &Ran) -> Value {
    let last = ran.out.lines().last().unwrap_or_default();
    serde_json::from_str(last).unwrap_or_else(|error| panic!("{error}: {ran:?}"))
}
