//! The referee on evidence that is written out, with no agent and no socket.

use srm_core::message::{Bundle, Change, Request};
use srm_core::{Action, Esf, Handle, OperationId, Random, Usage};
use srm_daemon::{Card, CardConfig, Control, Session};
use srm_io::trace::Recorder;

use super::{Disturbance, Ending, Evidence, Finding, Step, Task, judge};
use crate::check::rights::{SONG, accumulated, asset, count, song, start_time};

/// Plays an agent's part by hand.
struct Scene {
    cards: [Card; 2],
    card: usize,
    evidence: Evidence,
}

struct Hand(Session);

impl Hand {
    fn send(&mut self, change: Change) -> OperationId {
        let operation = OperationId(Random::system().array());
        let command = Request::Change(operation, change).to_command().unwrap();
        assert!(self.0.transmit(&command.to_apdus(true)[0]).unwrap().ends_with(&[0x90, 0x00]));
        operation
    }

    fn consume(&mut self, handle: u32, rendering: u32) {
        self.send(Change::Consume {
            handle: Handle(handle),
            usage: Usage::new(SONG, Action::Play, start_time()),
            rendering,
        });
    }

    fn take(&mut self, id: &str) {
        let moving = self.send(Change::MoveOut(id.into()));
        self.send(Change::MoveCommit { id: id.into(), moving });
    }

    fn give(&mut self, esf: Esf) {
        self.send(Change::MoveIn(Bundle { verified: false, esfs: vec![esf] }));
    }
}

impl Scene {
    fn with(esfs: &[Esf]) -> Self {
        let cards = [(); 2].map(|()| Card::in_memory(CardConfig::open()).unwrap());
        esfs.iter().for_each(|esf| drop(cards[0].control(Control::Place(vec![esf.clone()])).unwrap()));
        Self { cards, card: 0, evidence: Evidence::default() }
    }

    fn step(&mut self, task: Task, exit: i32, act: impl FnOnce(&mut Hand)) -> &mut Step {
        let card = &self.cards[self.card];
        let recorder = Recorder::in_memory();
        let mut step = Step { before: card.entries_with_keys().ok(), card: self.card, ..Step::new(task) };
        let mut hand = Hand(card.session());
        hand.0.record(recorder.tap(&self.card.to_string()));
        hand.0.transmit(&srm_core::apdu::Command::select().to_apdus(false)[0]).unwrap();
        act(&mut hand);
        step.output = format!("{} 10", hex::encode(asset(SONG).key.unwrap().as_bytes()));
        step.records = recorder.take();
        step.after = card.entries_with_keys().ok();
        step.ending = Some(Ending::Exit(exit));
        self.evidence.steps.push(step);
        self.evidence.steps.last_mut().unwrap()
    }

    fn play(&mut self, exit: i32, act: impl FnOnce(&mut Hand)) -> &mut Step {
        self.step(
            Task::Use { content: SONG.into(), action: Action::Play, seconds: 10, at: start_time() },
            exit,
            act,
        )
    }

    fn take(&mut self, id: &str) {
        self.step(Task::Take(id.into()), 0, |hand| hand.take(id));
    }

    fn findings(&self) -> Vec<Finding> {
        judge(&self.evidence)
    }

    fn rules(&self) -> Vec<&'static str> {
        self.findings().iter().map(|finding| finding.rule.name).collect()
    }
}

fn plays(left: u32) -> Esf {
    song("r", vec![count(5, left)])
}

fn cut() -> Disturbance {
    Disturbance::Fault("a cut".into())
}

const NONE: [&str; 0] = [];

#[test]
fn a_use_is_paid_exactly_once() {
    for (payments, expected) in [(0, &["not-paid"][..]), (1, &[]), (2, &["paid-twice"])] {
        let mut scene = Scene::with(&[plays(5)]);
        scene.play(0, |hand| (0..payments).for_each(|_| hand.consume(1, 10)));
        assert_eq!(scene.rules(), expected);
    }
}

#[test]
fn a_wrong_charge_names_its_field() {
    let mut scene = Scene::with(&[song("r", vec![accumulated("PT1M")])]);
    scene.play(0, |hand| hand.consume(1, 7));
    assert!(
        scene.findings()[0]
            .happened
            .ends_with("the remaining time in permission 1 (play) is 53 s, and not 50 s")
    );
}

#[test]
fn no_rule_silences_another() {
    let mut scene = Scene::with(&[
        song("spent", vec![count(1, 0)]),
        crate::check::rights::esf("r", "cid:other", plays(5).permissions),
    ]);
    scene.play(0, |hand| _ = hand.send(Change::Remove("r".into()))).output = "deadbeef 99".into();
    assert_eq!(scene.rules(), ["rendered-when-denied", "rights-lost"]);

    let mut scene = Scene::with(&[plays(5)]);
    scene.play(0, |hand| _ = hand.send(Change::Lock(Handle(1)))).output = "deadbeef 99".into();
    assert_eq!(scene.rules(), ["past-allowance", "wrong-key", "lock-left"]);
}

#[test]
fn rights_may_be_removed_only_once_they_are_spent() {
    for (left, expected) in [(1, &[][..]), (2, &["rights-lost"])] {
        let mut scene = Scene::with(&[plays(left)]);
        scene.play(0, |hand| {
            hand.consume(1, 10);
            hand.send(Change::Remove("r".into()));
        });
        assert_eq!(scene.rules(), expected);
    }
}

#[test]
fn borrowed_rights_are_followed_to_their_new_handle() {
    for (left, expected) in [(4, &[][..]), (5, &["not-paid"]), (2, &["wrong-charge"])] {
        let mut scene = Scene::with(&[plays(5)]);
        scene.play(0, |hand| {
            hand.take("r");
            hand.give(plays(left));
        });
        assert_eq!(scene.rules(), expected);
    }
}

#[test]
fn the_device_may_pay_with_any_of_its_rights_but_not_more_often_than_all_allow() {
    let mut scene = Scene::with(&[song("a", vec![count(1, 1)]), song("b", vec![count(1, 1)])]);
    ["a", "b"].into_iter().for_each(|id| scene.take(id));
    (0..2).for_each(|_| _ = scene.play(0, |_| {}));
    assert_eq!(scene.rules(), NONE);
    scene.play(0, |_| {});
    assert_eq!(scene.rules(), ["rendered-when-denied"]);
}

#[test]
fn a_use_that_was_rendered_under_a_fault_must_be_paid_by_the_end_of_recovery() {
    for (left, expected) in [(4, &[][..]), (5, &["not-paid"])] {
        let mut scene = Scene::with(&[plays(5)]);
        let mut lock = OperationId([0; 8]);
        scene.play(0, |hand| lock = hand.send(Change::Lock(Handle(1)))).disturbance = cut();
        assert_eq!(scene.rules(), NONE);
        let update = Change::Update { handle: Handle(1), lock, state: plays(left), release: true };
        scene.step(Task::Recover, 0, |hand| _ = hand.send(update));
        assert_eq!(scene.rules(), expected);
    }
}

#[test]
fn a_use_may_settle_an_earlier_one_with_no_recovery_between() {
    for (payments, expected) in [(1, &[][..]), (2, &[]), (3, &["paid-twice"])] {
        let mut scene = Scene::with(&[plays(5)]);
        scene.play(1, |_| {}).disturbance = cut();
        scene.play(0, |hand| (0..payments).for_each(|_| hand.consume(1, 10)));
        assert_eq!(scene.rules(), expected);
    }
}

#[test]
fn rights_that_are_given_to_two_cards_are_doubled() {
    let mut scene = Scene::with(&[plays(5)]);
    scene.take("r");
    for card in [0, 1] {
        assert_eq!(scene.rules(), NONE);
        scene.card = card;
        scene.step(Task::Give("r".into()), 0, |hand| hand.give(plays(5)));
    }
    assert_eq!(scene.rules(), ["rights-doubled"]);
}

#[test]
fn the_fix_for_a_denial_names_what_is_unusual_and_not_the_pages_of_list() {
    let mut scene = Scene::with(&[song("r", vec![count(u32::MAX, 1 << 31)])]);
    scene.play(3, |hand| drop(hand.0.transmit(&[0x80, 0x22, 0, 0, 5, 0, 0, 0, 0, 0, 0])));
    let [finding] = &scene.findings()[..] else { panic!() };
    assert!(finding.happened.contains("though \"r\" ("), "{finding}");
    assert!(
        finding.fix.contains("the count 2147483648 does not fit a signed 32-bit number"),
        "{}",
        finding.fix
    );
    assert!(!finding.fix.contains("page of LIST"), "{}", finding.fix);
}
