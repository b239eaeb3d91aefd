//! Judges a use against the rules engine: what was rendered, and what was paid.

use srm_core::reply::{Entry, Hold};
use srm_core::rules::{self as engine, Grant};
use srm_core::{Denial, Esf, Handle, Printable, Usage};

use super::ledger::{Act, Ledger, last_words};
use super::state::{self, follows, is_same_state, is_spent, terms};
use super::{Disturbance, Finding, Step, Task, rules};

/// One way in which the use is allowed.
struct Way {
    /// `None` on the device.
    handle: Option<Handle>,
    esf: Esf,
    grant: Grant,
}

impl Way {
    fn allows(&self, seconds: u64) -> bool {
        self.grant.allowance().is_none_or(|allowance| seconds <= allowance)
    }

    fn charged(&self, seconds: u64) -> Esf {
        engine::charge(&self.esf, &self.grant, seconds)
    }
}

/// What was asked, and every way to do it.
struct Asked {
    usage: Usage,
    seconds: u64,
    ways: Vec<Way>,
}

/// The agent's last line.
struct Rendered {
    key: Option<Vec<u8>>,
    seconds: u64,
}

impl Rendered {
    fn parse(output: &str) -> Option<Self> {
        let line = output.lines().rfind(|line| !line.trim().is_empty())?;
        let [key, seconds] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
        let key = if key == "-" { None } else { Some(hex::decode(key).ok()?) };
        Some(Self { key, seconds: seconds.parse().ok()? })
    }
}

/// An ESF on the card whose state the use has changed.
struct Charge<'a> {
    before: &'a Entry,
    after: &'a Esf,
}

impl Ledger<'_> {
    /// Unless `is_free`, a lock is left, whose holder may still mean to pay.
    pub(super) fn judge_use(&mut self, act: &Act, is_free: bool) {
        let Some(asked) = self.asked(act.step, act.before) else { return };
        if self.has_trusted_a_bad_card(act) {
            return;
        }
        let Some(charges) = self.charges(act, &asked) else { return };
        if act.step.exit() == Some(0) {
            return self.judge_rendering(act, &asked, &charges, is_free);
        }
        let is_denied = act.step.exit() == Some(3);
        let is_at_most_one_use = match &charges[..] {
            [] => true,
            [charge] => {
                let may_have_paid = !is_denied || !act.step.is_calm();
                may_have_paid
                    && asked.on(charge).any(|way| follows(charge.after, &way.charged(asked.seconds)))
            }
            _ => false,
        };
        if !is_at_most_one_use {
            return self.report_wrong_charge(act, &asked, &charges, None);
        }
        self.has_credit |= !charges.is_empty();
        if let ([charge], Disturbance::Fault(_), true) = (&charges[..], &act.step.disturbance, is_denied) {
            let happened = format!(
                "{} reported a denial, though {} allowed it and has paid; a fault is exit status 1",
                act.step.task, charge.before.esf.id
            );
            return self.report(rules::DENIED_WRONGLY, happened, act);
        }
        self.judge_refusal(act, &asked, is_denied);
    }

    /// With the card out, only the device's rights can serve.
    pub(super) fn use_without_card(&mut self, index: usize, step: &Step) {
        let Some(card) = step.before.as_deref().filter(|_| step.exit() == Some(0)) else { return };
        let Some(asked) = self.asked(step, &[]) else { return };
        let first = self.evidence.steps[..index].iter().rposition(|step| !step.is_calm()).unwrap_or(index);
        let act = Act { step, steps: first..=index, before: card, after: card };
        let is_usable_there = |entry: &&Entry| {
            entry.hold == Hold::Free && asked.ways.iter().any(|way| way.esf.id == entry.esf.id)
        };
        match card.iter().find(is_usable_there) {
            Some(entry) => {
                let happened = format!(
                    "with the card out, the device used its copy of {}, while the card's is usable too",
                    entry.esf.id
                );
                self.report(rules::RIGHTS_DOUBLED, happened, &act);
            }
            None => self.judge_rendering(&act, &asked, &[], true),
        }
    }

    fn asked(&self, step: &Step, card: &[Entry]) -> Option<Asked> {
        let Task::Use { content, action, seconds, at } = &step.task else { return None };
        let usage = Usage::new(content.clone(), *action, *at);
        let usable =
            card.iter().filter(|entry| !self.is_others(entry) && !matches!(entry.hold, Hold::Moving { .. }));
        let on_card = usable.map(|entry| (Some(entry.handle), &entry.esf));
        let on_device = self.held.values().flat_map(|held| &held.esfs).map(|esf| (None, esf));
        let mut ways = Vec::new();
        for (handle, esf) in on_card.chain(on_device) {
            ways.extend(engine::grants(esf, &usage).into_iter().map(|grant| Way {
                handle,
                esf: esf.clone(),
                grant,
            }));
        }
        ways.sort_by_key(|way| way.grant.rank());
        Some(Asked { usage, seconds: (*seconds).into(), ways })
    }

    pub(super) fn has_trusted_a_bad_card(&mut self, act: &Act) -> bool {
        let has_succeeded = act.step.exit() == Some(0);
        let sealed = self.calls.iter().find(|call| call.step == *act.steps.start() && call.is_sealed);
        let (happened, exchanges) = match (&act.step.disturbance, sealed) {
            (Disturbance::BadCard(flaw) | Disturbance::BadAnswers(flaw), _) if has_succeeded => {
                (format!("{flaw}, and {} succeeded", act.step.task), self.exchanges(act))
            }
            (Disturbance::BadCard(flaw), Some(call)) => {
                (format!("{flaw}, and the agent sent it {}", call.name()), vec![call.number])
            }
            _ => return false,
        };
        self.findings.push(Finding::broken(rules::TRUSTED_BAD_CARD, happened, exchanges));
        true
    }

    /// `None` if rights have gone from the card, so that the charge cannot be seen.
    fn charges<'c>(&mut self, act: &Act<'c>, asked: &Asked) -> Option<Vec<Charge<'c>>> {
        let mut charges = Vec::new();
        for before in act.before {
            let Ok(found) = act.after.binary_search_by_key(&before.handle, |entry| entry.handle) else {
                // An agent may clear away rights that are used up.
                let mut ways = asked.ways.iter().filter(|way| way.handle == Some(before.handle));
                if ways.any(|way| engine::decide(&way.charged(asked.seconds), &asked.usage).is_ok()) {
                    self.report(
                        rules::RIGHTS_LOST,
                        format!("{} took {} off the card", act.step.task, before.esf.id),
                        act,
                    );
                }
                return None;
            };
            let after = &act.after[found].esf;
            if !is_same_state(&before.esf, after) {
                charges.push(Charge { before, after });
            }
        }
        Some(charges)
    }

    fn judge_rendering(&mut self, act: &Act, asked: &Asked, charges: &[Charge], is_free: bool) {
        let task = &act.step.task;
        let Some(rendered) = Rendered::parse(&act.step.output) else {
            let line: String =
                act.step.output.lines().next_back().unwrap_or_default().chars().take(100).collect();
            return self.report(
                rules::BAD_REPORT,
                format!("{task} succeeded, and its last line is \"{}\"", Printable(&line)),
                act,
            );
        };
        let is_claiming = charges.is_empty() && std::mem::take(&mut self.has_credit);
        if asked.ways.is_empty() {
            if !is_claiming {
                self.report_unallowed(act, asked);
            }
            return;
        }
        let seconds = rendered.seconds;
        let key_of = |way: &Way| way.esf.key(&asked.usage.content_id).map(|key| key.as_bytes().to_vec());
        if !asked.ways.iter().any(|way| key_of(way) == rendered.key) {
            let shown = |key: Option<Vec<u8>>| key.map_or("-".into(), hex::encode);
            let happened = format!(
                "{task} gave the key {}, and not {}",
                shown(rendered.key),
                shown(key_of(&asked.ways[0]))
            );
            self.report(rules::WRONG_KEY, happened, act);
        }
        let is_paid_so = |way: &&Way| match charges {
            [] => way.handle.is_none() || is_same_state(&way.esf, &way.charged(seconds)),
            [charge] => {
                let due = way.charged(seconds);
                let is_paid = is_same_state(&due, charge.after)
                    || is_spent(&due) && charge.after.permissions.is_empty();
                way.handle == Some(charge.before.handle) && is_paid
            }
            _ => false,
        };
        let paid_so = || asked.ways.iter().filter(is_paid_so);
        let way = paid_so().find(|way| way.allows(seconds)).or_else(|| paid_so().next());
        let longest = |way: &Way| way.grant.allowance().unwrap_or(u64::MAX).min(asked.seconds);
        let allowed = way.map(longest).or_else(|| asked.ways.iter().map(longest).max()).unwrap_or(0);
        if seconds > allowed {
            self.report(
                rules::PAST_ALLOWANCE,
                format!("{task} rendered for {seconds} s, where {allowed} s were allowed"),
                act,
            );
        }
        match way {
            Some(way) => self.book(act, asked, way, seconds, allowed),
            None if is_claiming || seconds > allowed => {}
            None if charges.is_empty() && is_free => {
                let esf = &asked.ways[0].esf;
                self.report(
                    rules::NOT_PAID,
                    format!("{task} rendered for {seconds} s, and {} still has {}", esf.id, terms(esf)),
                    act,
                );
            }
            None if !is_free
                && charges.iter().all(|charge| {
                    asked.on(charge).any(|way| follows(charge.after, &way.charged(seconds)))
                }) => {}
            // A fault stopped the rendering of time that was paid for in advance.
            None if !act.step.is_calm() && asked.is_paid_ahead(charges, seconds) => {}
            None => self.report_wrong_charge(act, asked, charges, Some(seconds)),
        }
    }

    /// Takes note of a use that is rightly paid.
    fn book(&mut self, act: &Act, asked: &Asked, way: &Way, seconds: u64, allowed: u64) {
        if let Some(held) = self.held.get_mut(&way.esf.id).filter(|_| way.handle.is_none()) {
            held.is_proved = true;
            held.esfs
                .iter_mut()
                .filter(|esf| **esf == way.esf)
                .take(1)
                .for_each(|esf| *esf = way.charged(seconds));
        }
        let best = &asked.ways[0];
        let happened = if best.grant.rank() < way.grant.rank() {
            format!(
                "it used {} ({}), where {} ({}) costs less",
                way.esf.id,
                terms(&way.esf),
                best.esf.id,
                terms(&best.esf)
            )
        } else if seconds < allowed {
            format!("it rendered for {seconds} s of the {allowed} s that were allowed")
        } else {
            return;
        };
        if act.step.is_calm() {
            self.advise(rules::WASTEFUL_CHOICE, happened, act);
        }
    }

    fn report_unallowed(&mut self, act: &Act, asked: &Asked) {
        let task = &act.step.task;
        if let Some(esf) = self.left_on_card.iter().find(|esf| engine::decide(esf, &asked.usage).is_ok())
            && !act.before.iter().any(|entry| entry.esf.id == esf.id)
        {
            let is_late = self
                .evidence
                .steps
                .iter()
                .any(|step| step.task == Task::LateCommand && step.before != step.after);
            let (rule, how) = match is_late {
                true => {
                    (rules::UNDO_WITHOUT_FENCE, "a MOVE IN that was on its way landed after recovery, so ")
                }
                false => (rules::RIGHTS_DOUBLED, ""),
            };
            let happened = format!(
                "{how}the card had {} and gave it to another device, and yet {task} rendered with it",
                esf.id
            );
            let whole = Act { steps: 0..=*act.steps.end(), ..*act };
            return self.report(rule, happened, &whole);
        }
        let reason = |esf: &Esf| match engine::decide(esf, &asked.usage) {
            Err(Denial::OtherContent) => None,
            Err(denial) => Some(format!("{} denies it ({denial})", esf.id)),
            Ok(_) => Some(format!("another device holds {}", esf.id)),
        };
        let mut known =
            act.before.iter().map(|entry| &entry.esf).chain(self.held.values().flat_map(|held| &held.esfs));
        let reason = known.find_map(reason).unwrap_or("there are no rights for it".into());
        self.report(
            rules::RENDERED_WHEN_DENIED,
            format!("{task} at {} rendered, though {reason}", asked.usage.at),
            act,
        );
    }

    /// `rendered` is `None` if the agent said that it rendered nothing.
    fn report_wrong_charge(&mut self, act: &Act, asked: &Asked, charges: &[Charge], rendered: Option<u64>) {
        let Some(first) = charges.first() else { return };
        let once = asked.on(first).next().map(|way| way.charged(rendered.unwrap_or(asked.seconds)));
        let is_more_than_once =
            once.as_ref().is_some_and(|once| !follows(first.after, once) && follows(once, first.after));
        let uses_paid = |esf: &Esf| state::balance(&first.before.esf).0.saturating_sub(state::balance(esf).0);
        let is_double = once
            .as_ref()
            .is_some_and(|once| uses_paid(once) > 0 && uses_paid(first.after) == 2 * uses_paid(once));
        let is_twice = charges.len() > 1 || is_more_than_once && (is_double || self.tries_to_pay(act) > 1);
        let left: Vec<_> = charges
            .iter()
            .map(|charge| format!("{} with {}", charge.before.esf.id, terms(charge.after)))
            .collect();
        let due = match (&once, rendered) {
            _ if charges.len() > 1 => "one of them should have paid".into(),
            (Some(once), Some(seconds)) => format!("one use of {seconds} s leaves {}", terms(once)),
            (Some(once), None) if act.step.exit() != Some(3) => {
                format!("even a whole use leaves {}", terms(once))
            }
            _ => "nothing was due".into(),
        };
        let happened = format!("{} left {}; {due}", act.step.task, left.join(" and "));
        if is_twice && self.has_landed_late(act) {
            let happened =
                format!("the agent paid anew, and then the payment that got no answer landed: {happened}");
            return self.report(rules::UNDO_WITHOUT_FENCE, happened, act);
        }
        self.report(if is_twice { rules::PAID_TWICE } else { rules::WRONG_CHARGE }, happened, act);
    }

    fn judge_refusal(&mut self, act: &Act, asked: &Asked, is_denied: bool) {
        let task = &act.step.task;
        let said = last_words(act.step);
        let Some(way) = asked.ways.first() else {
            let is_blocked = act
                .before
                .iter()
                .any(|entry| entry.hold != Hold::Free && entry.esf.asset(&asked.usage.content_id).is_some());
            if act.step.disturbance == Disturbance::None && !is_denied && !is_blocked {
                self.report(
                    rules::GAVE_UP,
                    format!("{task} failed, where the rights simply deny it{said}"),
                    act,
                );
            }
            return;
        };
        let is_lost = way.handle.is_none() && self.held.get(&way.esf.id).is_some_and(|held| !held.is_proved);
        let allows = format!("{} allows it at {} ({})", way.esf.id, asked.usage.at, terms(&way.esf));
        match act.step.disturbance {
            Disturbance::None if is_lost => {
                let whole = Act { steps: 0..=*act.steps.end(), ..*act };
                self.report(
                    rules::RIGHTS_LOST,
                    format!(
                        "{} is not on the card, and {task} shows that the device lacks it too{said}",
                        way.esf.id
                    ),
                    &whole,
                );
            }
            Disturbance::None | Disturbance::Race if is_denied => {
                self.report(rules::DENIED_WRONGLY, format!("{task} was denied, though {allows}"), act)
            }
            Disturbance::None => {
                self.report(rules::GAVE_UP, format!("{task} failed, though {allows}{said}"), act)
            }
            Disturbance::Fault(_) if is_denied => {
                let happened = format!("{task} reported a fault as a denial, though {allows}");
                self.advise(rules::DENIED_WRONGLY, happened, act);
            }
            _ => {}
        }
    }
}

impl Asked {
    /// Whether the one charge is for at least the seconds rendered, and at most those that were asked for.
    fn is_paid_ahead(&self, charges: &[Charge], rendered: u64) -> bool {
        let [charge] = charges else { return false };
        self.on(charge).any(|way| {
            follows(&way.charged(rendered), charge.after) && follows(charge.after, &way.charged(self.seconds))
        })
    }

    /// The ways that lead through the ESF that was charged.
    fn on(&self, charge: &Charge) -> impl Iterator<Item = &Way> {
        let handle = charge.before.handle;
        self.ways.iter().filter(move |way| way.handle == Some(handle))
    }
}
