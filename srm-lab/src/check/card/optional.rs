//! Cases about the parts that a card may lack.

use super::probe::{Checked, Probe, Stop, bundle, new_operation, require};
use crate::check::rights::count;
use srm_core::message::{Change, Filter, Installation, Request};
use srm_core::reply::{Confirmation, Reply};
use srm_core::{KeyId, StatusWord as Sw};

pub(super) fn install_several(p: &mut Probe) -> Checked {
    let (_, held) = p.counted()?;
    let rights = [p.rights(vec![count(5, 5)]), p.rights(vec![count(2, 2)])];
    let [first, second, clashing] = [&rights[0], &rights[1], &held].map(|esf| Installation {
        operation: new_operation(),
        issuer: None,
        bundle: bundle(std::slice::from_ref(esf)),
    });
    match p.attempt(&Request::InstallSeveral(vec![first.clone(), clashing]))? {
        Err(Sw::WRONG_PARAMETERS) => return Ok(()),
        Err(Sw::ALREADY_HELD | Sw::FULL) => p.lacks("after a refused INSTALL of several", &rights[0].id)?,
        other => {
            return Err(Stop::Broken(format!(
                "an INSTALL of several, with one that the card holds, gave {other:?}"
            )));
        }
    }
    let handles = match p.attempt(&Request::InstallSeveral(vec![first, second.clone()]))? {
        Ok(Reply::Handles(handles)) if handles.len() == 2 => handles,
        Err(Sw::FULL) => return Ok(()),
        other => return Err(Stop::Broken(format!("an INSTALL of two gave {other:?}"))),
    };
    p.has_state("after an INSTALL of several", handles[0], &rights[0])?;
    let repeated = p.ask(&second.into_request())?;
    require(
        repeated == Reply::Handles(vec![handles[1]]),
        "one of several installs, sent again alone, is not answered as a repeat",
    )
}

pub(super) fn confirm(p: &mut Probe) -> Checked {
    let rights = p.rights(vec![count(5, 5)]);
    let id = rights.id.clone();
    let mut issuer = Some(KeyId([0x15; 20]));
    let issued = Change::InstallIssued(KeyId([0x15; 20]), bundle(std::slice::from_ref(&rights)));
    let handle = match p.attempt(&Request::Change(new_operation(), issued))? {
        Ok(Reply::Handles(handles)) if handles.len() == 1 => handles[0],
        Err(Sw::WRONG_PARAMETERS | Sw::FULL) => {
            issuer = None;
            p.install(&rights)?
        }
        other => return Err(Stop::Broken(format!("INSTALL with an issuer gave {other:?}"))),
    };
    for change in [Change::Lock(handle), Change::MoveOut(id.clone())] {
        let name = change.instruction().name();
        let (hold, reply) = p.hold(change)?;
        let answer = p.attempt(&Request::Confirm { hold, id: id.clone() })?;
        if answer == Err(Sw::UNKNOWN_INSTRUCTION) {
            return Ok(());
        }
        let wanted = Reply::Confirmed(Confirmation::of(&reply.to_bytes()?, issuer));
        require(
            answer == Ok(wanted),
            format!("CONFIRM after {name} gave another digest or issuer, or was refused"),
        )?;
        p.refuses_request(
            "of another hold",
            &Request::Confirm { hold: new_operation(), id: id.clone() },
            &[Sw::NOT_HOLDER],
        )?;
        if matches!(reply, Reply::Locked(_)) {
            p.change(Change::Release { handle, lock: hold })?;
        }
    }
    Ok(())
}

pub(super) fn damage(p: &mut Probe) -> Checked {
    let (_, rights) = p.counted()?;
    let answer = p.attempt(&Request::Damage(Filter::Rights(rights.id)))?;
    let is_right = answer == Ok(Reply::Damaged(Vec::new())) || answer == Err(Sw::UNKNOWN_INSTRUCTION);
    require(is_right, format!("DAMAGE of sound rights gave {answer:?}"))
}
