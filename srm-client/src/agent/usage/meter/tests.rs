//! A player, a card and a stopwatch that share nothing with the meter.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const EXPIRY: Denial = Denial::CountSpent;

#[derive(Debug, Clone)]
enum Event {
    Pass(u64),
    Pause,
    Resume,
    Read,
    AskStatus,
    /// The threads of a running clock do their work.
    Tick,
    Pull,
    Insert,
    Latency(u64),
    SetClockBack(u64),
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        6 => prop_oneof![0..2500u64, Just(1000)].prop_map(Event::Pass),
        4 => Just(Event::Read),
        2 => Just(Event::AskStatus),
        2 => Just(Event::Tick),
        1 => Just(Event::Pause),
        2 => Just(Event::Resume),
        1 => Just(Event::Pull),
        2 => Just(Event::Insert),
        1 => (0..4000u64).prop_map(Event::Latency),
        1 => (0..9000u64).prop_map(Event::SetClockBack),
    ]
}

/// Times are in milliseconds.
#[derive(Default)]
struct World {
    time: u64,
    set_back: u64,
    limit: Option<u64>,
    end: Option<u64>,
    lead: u64,
    is_pulled: bool,
    latency: u64,
    is_paused: bool,
    is_stalled: bool,
    /// How long the player has really rendered.
    stopwatch: u64,
    in_journal: u64,
    on_card: u64,
}

impl World {
    fn now(&self) -> Now {
        let until_end = self.end.map(|end| (end + self.set_back).saturating_sub(self.time));
        Now { steady: Duration::from_millis(self.time), until_end: until_end.map(Duration::from_millis) }
    }

    fn has_ended(&self) -> bool {
        self.limit.is_some_and(|limit| self.stopwatch >= limit)
            || self.end.is_some_and(|end| self.time >= end)
    }

    fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.stopwatch += u64::from(!self.is_paused && !self.is_stalled && !self.has_ended());
            self.time += 1;
        }
    }

    fn charge(&mut self, meter: &mut Meter, stage: Phase) -> bool {
        let due = meter.due(self.now());
        self.in_journal = due.as_millis().try_into().unwrap();
        meter.charged(Phase::Journal, due, None);
        if stage == Phase::Journal {
            return true;
        }
        self.pass(self.latency);
        meter.charged(Phase::Card, due, self.is_pulled.then_some(Reason::CardAbsent));
        if !self.is_pulled {
            self.on_card = self.in_journal;
        }
        !self.is_pulled
    }

    fn read(&mut self, meter: &mut Meter) {
        self.is_stalled = true;
        let mut charges = 0;
        while let Admission::ChargeFirst(stage) = meter.read(self.now()) {
            charges += 1;
            assert_eq!(charges, 1, "a read waited twice");
            if !self.charge(meter, stage) {
                return;
            }
        }
        self.is_stalled = false;
        assert_eq!(meter.read(self.now()) == Admission::Allowed, !self.has_ended());
        if !self.has_ended() {
            assert_eq!(self.in_journal.div_ceil(1000), self.stopwatch.div_ceil(1000), "content left unpaid");
            assert!(
                self.stopwatch <= self.on_card.next_multiple_of(1000) + self.lead,
                "the card fell behind"
            );
        }
    }

    fn ask(&mut self, meter: &mut Meter) {
        let status = meter.status(self.now());
        self.is_stalled = status.remaining == Some(Duration::ZERO);
        assert_eq!(status.stop.is_some(), self.is_stalled);
        assert_eq!(status.state == UseState::Ended, self.has_ended());
        assert_eq!(status.stop == Some(Reason::UsedUp), self.has_ended());
        if status.stop.is_none() {
            let by_limit = self.limit.map(|limit| limit - self.stopwatch);
            let by_end = self.end.map(|end| end - self.time);
            assert_eq!(status.remaining, by_limit.into_iter().chain(by_end).min().map(Duration::from_millis));
        }
    }

    fn apply(&mut self, meter: &mut Meter, event: &Event) {
        match *event {
            Event::Pass(milliseconds) => self.pass(milliseconds),
            Event::Pause => {
                meter.pause(self.now());
                self.is_paused = true;
            }
            Event::Resume => {
                meter.resume(self.now());
                self.is_paused = false;
                self.is_stalled = false;
            }
            Event::Read => self.read(meter),
            Event::AskStatus => self.ask(meter),
            Event::Tick => drop(self.charge(meter, Phase::Card)),
            Event::Pull => self.is_pulled = true,
            Event::Insert => self.is_pulled = false,
            Event::Latency(milliseconds) => self.latency = milliseconds,
            Event::SetClockBack(milliseconds) => self.set_back += milliseconds,
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(18), failure_persistence: None, cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn it_counts_what_was_rendered_whatever_the_card_does(
        limit in prop::option::of(1..20u64),
        end in prop::option::of(1..40_000u64),
        lead in prop_oneof![Just(0), Just(3000u64)],
        events in prop::collection::vec(event(), 0..60),
    ) {
        let mut world = World { limit: limit.map(|limit| limit * 1000), end, lead, ..World::default() };
        let terms = MeterTerms { limit: limit.map(Duration::from_secs), expiry: EXPIRY, is_metered: true };
        let mut meter = Meter::start(terms, world.now());
        meter.allow_lead(Duration::from_millis(lead));
        for event in &events {
            world.apply(&mut meter, event);
        }
        meter.finish(world.now());
        let rendered = Duration::from_millis(world.stopwatch);
        world.time += 5000;
        meter.resume(world.now());
        prop_assert_eq!(meter.due(world.now()), rendered);
        prop_assert_eq!(meter.read(world.now()), Admission::Finished);
    }
}
