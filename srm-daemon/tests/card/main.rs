//! The card through its APDUs.

mod channel;
mod controls;
mod model;
mod registry;

use srm_core::apdu::{Command, Response};
use srm_core::message::{Bundle, Change, Instruction, Request};
use srm_core::reply::Reply;
use srm_core::*;
use srm_daemon::{Card, Session};

const KEY: [u8; 16] = *b"sixteen-byte-key";

fn rights(id: &str, original: u32, remaining: u32) -> Esf {
    let mut esf = Esf::new(id);
    esf.assets.push(Asset::new("cid:a", Some(KEY.into())));
    esf.permissions.push(Permission::of(Action::Play, vec![Constraint::Count { original, remaining }]));
    esf
}

fn bundle(esf: Esf) -> Bundle {
    Bundle { verified: false, esfs: vec![esf] }
}

fn consume(handle: u32) -> Change {
    Change::Consume {
        handle: Handle(handle),
        usage: Usage::new("cid:a", Action::Play, "2030-01-01".parse().unwrap()),
        rendering: 0,
    }
}

fn change(operation: u64, change: Change) -> Request {
    Request::Change(OperationId(operation.to_be_bytes()), change)
}

fn send(session: &mut Session, command: &Command) -> Result<Response, srm_daemon::Lost> {
    session.transmit(&command.to_apdus(true)[0]).map(|bytes| Response::from_bytes(bytes).unwrap())
}

fn selected(card: &Card) -> Session {
    let mut session = card.session();
    assert_eq!(send(&mut session, &Command::select()).unwrap().status, StatusWord::OK);
    session
}

fn ask(session: &mut Session, request: &Request) -> Result<Reply, StatusWord> {
    let (instruction, response): (Instruction, _) =
        (request.instruction(), send(session, &request.to_command().unwrap()).unwrap());
    if response.status == StatusWord::OK {
        Ok(Reply::decode(instruction, &response.data).unwrap())
    } else {
        Err(response.status)
    }
}

fn left(esf: &Esf) -> u32 {
    let Constraint::Count { remaining, .. } = esf.permissions[0].clauses[0].constraints[0] else {
        panic!("no count")
    };
    remaining
}
