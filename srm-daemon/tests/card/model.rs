//! Random commands from two devices, with power cuts and repeats, against a plain model.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use srm_core::reply::Hold;
use srm_daemon::{CardConfig, Control, Cut};

use super::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Claim {
    Lock(u8, u64),
    Move(u8, u64),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Slot {
    Never,
    Held { handle: u32, left: u32, claim: Option<Claim> },
    Removed,
    MovedOut(u32),
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Install,
    MoveIn(u32),
    Consume,
    Lock,
    Update(u32, bool),
    Release,
    Remove,
    MoveOut,
    Commit,
    Abort,
}

/// The slot afterwards, or `None` if the card must refuse.
fn predict(slot: Slot, step: Step, device: u8, operation: u64, next_handle: u32) -> Option<Slot> {
    let fresh = |left| Some(Slot::Held { handle: next_handle, left, claim: None });
    let Slot::Held { handle, left, claim } = slot else {
        return match (slot, step) {
            (Slot::Never, Step::Install) => fresh(4),
            (Slot::Never, Step::MoveIn(count)) => fresh(count),
            (Slot::MovedOut(was), Step::MoveIn(count)) if count <= was => fresh(count),
            _ => None,
        };
    };
    let held = |left, claim| Some(Slot::Held { handle, left, claim });
    match (claim, step) {
        (None, Step::Consume) if left > 0 => held(left - 1, None),
        (None, Step::Lock) => held(left, Some(Claim::Lock(device, operation))),
        (None, Step::MoveOut) => held(left, Some(Claim::Move(device, operation))),
        (None, Step::Remove) => Some(Slot::Removed),
        (Some(Claim::Lock(owner, _)), Step::Update(count, release)) if owner == device && count <= left => {
            held(count, claim.filter(|_| !release))
        }
        (Some(Claim::Lock(owner, _)), Step::Release) | (Some(Claim::Move(owner, _)), Step::Abort)
            if owner == device =>
        {
            held(left, None)
        }
        (Some(Claim::Move(owner, _)), Step::Commit) if owner == device => Some(Slot::MovedOut(left)),
        _ => None,
    }
}

fn command(slot: Slot, step: Step, id: &str) -> Change {
    let (handle, claim) =
        if let Slot::Held { handle, claim, .. } = slot { (handle, claim) } else { (999, None) };
    let claim = OperationId(claim.map_or(0, |(Claim::Lock(_, id) | Claim::Move(_, id))| id).to_be_bytes());
    match step {
        Step::Install => Change::Install(bundle(rights(id, 4, 4))),
        Step::MoveIn(count) => Change::MoveIn(bundle(rights(id, 4, count))),
        Step::Consume => consume(handle),
        Step::Lock => Change::Lock(Handle(handle)),
        Step::Update(count, release) => {
            Change::Update { handle: Handle(handle), lock: claim, state: rights(id, 4, count), release }
        }
        Step::Release => Change::Release { handle: Handle(handle), lock: claim },
        Step::Remove => Change::Remove(id.into()),
        Step::MoveOut => Change::MoveOut(id.into()),
        Step::Commit => Change::MoveCommit { id: id.into(), moving: claim },
        Step::Abort => Change::MoveAbort { id: id.into(), moving: claim },
    }
}

fn step() -> impl Strategy<Value = Step> {
    let plain = prop::sample::select(
        &[
            Step::Install,
            Step::Consume,
            Step::Consume,
            Step::Lock,
            Step::Lock,
            Step::Release,
            Step::Remove,
            Step::MoveOut,
            Step::MoveOut,
            Step::Commit,
            Step::Abort,
        ][..],
    );
    prop_oneof![
        6 => plain,
        1 => (0..5_u32).prop_map(Step::MoveIn),
        2 => (0..5_u32, any::<bool>()).prop_map(|(count, release)| Step::Update(count, release))
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 200, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default()
    })]

    #[test]
    fn the_card_agrees_with_the_model(
        steps in prop::collection::vec((prop::sample::select(&["a", "b", "c"][..]), step(), 0..2_u8, 0..6_u8), 1..80),
    ) {
        let card = Card::in_memory(CardConfig::open()).unwrap();
        let mut model = HashMap::new();
        let mut next_handle = 1;
        let contact = |device| {
            let mut session = selected(&card);
            ask(&mut session, &Request::Identify(KeyId([device; 20]))).unwrap();
            session
        };
        for (operation, (id, step, device, mishap)) in (1..).zip(steps) {
            let slot = *model.entry(id).or_insert(Slot::Never);
            let request = change(operation, command(slot, step, id));
            let expected = predict(slot, step, device, operation, next_handle);
            if let Some(cut) = [Cut::BeforeWrite(1), Cut::AfterWrite(1)].get(usize::from(mishap)) {
                card.control(Control::Tear { cut: *cut, stay_out: false }).unwrap();
                prop_assert_eq!(
                    send(&mut contact(device), &request.to_command().unwrap()).is_err(),
                    expected.is_some()
                );
                card.control(Control::Clear).unwrap();
            }
            // Whether or not the torn try took effect, the same command now leaves the same state.
            prop_assert_eq!(
                ask(&mut contact(device), &request).is_ok(),
                expected.is_some(),
                "{:?} on {:?}",
                step,
                slot
            );
            next_handle += u32::from(expected.is_some() && matches!(step, Step::Install | Step::MoveIn(_)));
            model.insert(id, expected.unwrap_or(slot));

            let number = |operation: OperationId| u64::from_be_bytes(operation.0);
            let claim = |hold| match hold {
                Hold::Locked { device, operation } => Some(Claim::Lock(device.0[0], number(operation))),
                Hold::Moving { device, operation } => Some(Claim::Move(device.0[0], number(operation))),
                _ => None,
            };
            let entries = card.entries().unwrap();
            prop_assert_eq!(
                entries.len(),
                model.values().filter(|slot| matches!(slot, Slot::Held { .. })).count()
            );
            for entry in entries {
                prop_assert_eq!(
                    model[entry.esf.id.as_str()],
                    Slot::Held { handle: entry.handle.0, left: left(&entry.esf), claim: claim(entry.hold) }
                );
            }
        }
    }
}
