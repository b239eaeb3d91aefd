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
enum Move {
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
fn predict(slot: Slot, step: Move, device: u8, operation: u64, next_handle: u32) -> Option<Slot> {
    let fresh = |left| Some(Slot::Held { handle: next_handle, left, claim: None });
    let Slot::Held { handle, left, claim } = slot else {
        return match (slot, step) {
            (Slot::Never, Move::Install) => fresh(4),
            (Slot::Never, Move::MoveIn(count)) => fresh(count),
            (Slot::MovedOut(was), Move::MoveIn(count)) if count <= was => fresh(count),
            _ => None,
        };
    };
    let held = |left, claim| Some(Slot::Held { handle, left, claim });
    match (claim, step) {
        (None, Move::Consume) if left > 0 => held(left - 1, None),
        (None, Move::Lock) => held(left, Some(Claim::Lock(device, operation))),
        (None, Move::MoveOut) => held(left, Some(Claim::Move(device, operation))),
        (None, Move::Remove) => Some(Slot::Removed),
        (Some(Claim::Lock(owner, _)), Move::Update(count, release)) if owner == device && count <= left => {
            held(count, claim.filter(|_| !release))
        }
        (Some(Claim::Lock(owner, _)), Move::Release) | (Some(Claim::Move(owner, _)), Move::Abort)
            if owner == device =>
        {
            held(left, None)
        }
        (Some(Claim::Move(owner, _)), Move::Commit) if owner == device => Some(Slot::MovedOut(left)),
        _ => None,
    }
}

fn command(slot: Slot, step: Move, id: &str) -> Change {
    let (handle, claim) =
        if let Slot::Held { handle, claim, .. } = slot { (handle, claim) } else { (999, None) };
    let claim = OperationId(claim.map_or(0, |(Claim::Lock(_, id) | Claim::Move(_, id))| id).to_be_bytes());
    match step {
        Move::Install => Change::Install(bundle(rights(id, 4, 4))),
        Move::MoveIn(count) => Change::MoveIn(bundle(rights(id, 4, count))),
        Move::Consume => consume(handle),
        Move::Lock => Change::Lock(Handle(handle)),
        Move::Update(count, release) => {
            Change::Update { handle: Handle(handle), lock: claim, state: rights(id, 4, count), release }
        }
        Move::Release => Change::Release { handle: Handle(handle), lock: claim },
        Move::Remove => Change::Remove(id.into()),
        Move::MoveOut => Change::MoveOut(id.into()),
        Move::Commit => Change::MoveCommit { id: id.into(), moving: claim },
        Move::Abort => Change::MoveAbort { id: id.into(), moving: claim },
    }
}

fn step() -> impl Strategy<Value = Move> {
    let plain = prop::sample::select(
        &[
            Move::Install,
            Move::Consume,
            Move::Consume,
            Move::Lock,
            Move::Lock,
            Move::Release,
            Move::Remove,
            Move::MoveOut,
            Move::MoveOut,
            Move::Commit,
            Move::Abort,
        ][..],
    );
    prop_oneof![6 => plain, 1 => (0..5_u32).prop_map(Move::MoveIn), 2 => (0..5_u32, any::<bool>()).prop_map(|(count, release)| Move::Update(count, release))]
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_card_agrees_with_the_model(steps in prop::collection::vec((prop::sample::select(&["a", "b", "c"][..]), step(), 0..2_u8, 0..6_u8), 1..80)) {
        let (card, mut model, mut next_handle) = (Card::in_memory(CardConfig::open()).unwrap(), HashMap::new(), 1);
        let contact = |device| {
            let mut session = selected(&card);
            ask(&mut session, &Request::Identify(KeyId([device; 20]))).unwrap();
            session
        };
        for (operation, (id, step, device, mishap)) in (1..).zip(steps) {
            let slot = *model.entry(id).or_insert(Slot::Never);
            let (request, expected) = (change(operation, command(slot, step, id)), predict(slot, step, device, operation, next_handle));
            if let Some(cut) = [Cut::BeforeWrite(1), Cut::AfterWrite(1)].get(usize::from(mishap)) {
                card.control(Control::Tear { cut: *cut, stay_out: false }).unwrap();
                prop_assert_eq!(send(&mut contact(device), &request.to_command().unwrap()).is_err(), expected.is_some());
                card.control(Control::Clear).unwrap();
            }
            // Whether or not the torn try took effect, the same command now leaves the same state.
            prop_assert_eq!(ask(&mut contact(device), &request).is_ok(), expected.is_some(), "{:?} on {:?}", step, slot);
            next_handle += u32::from(expected.is_some() && matches!(step, Move::Install | Move::MoveIn(_)));
            model.insert(id, expected.unwrap_or(slot));

            let number = |operation: OperationId| u64::from_be_bytes(operation.0);
            let claim = |hold| match hold {
                Hold::Locked { device, operation } => Some(Claim::Lock(device.0[0], number(operation))),
                Hold::Moving { device, operation } => Some(Claim::Move(device.0[0], number(operation))),
                _ => None,
            };
            let entries = card.entries().unwrap();
            prop_assert_eq!(entries.len(), model.values().filter(|slot| matches!(slot, Slot::Held { .. })).count());
            for entry in entries {
                prop_assert_eq!(model[entry.esf.id.as_str()], Slot::Held { handle: entry.handle.0, left: left(&entry.esf), claim: claim(entry.hold) });
            }
        }
    }
}
