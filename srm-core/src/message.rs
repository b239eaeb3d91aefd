//! The card's commands. `docs/protocol.md` gives the same layouts byte by byte.

use crate::apdu::{CLA_SRM, Command, MAX_MESSAGE};
use crate::codec::{Reader, Result, Writer, Written};
use crate::{
    Action, ContentId, DecodeError, Esf, Field, Handle, KeyId, OperationId, RoId, StatusWord, Time, TooLarge,
    Usage, esf,
};

macro_rules! instructions {
    ($($variant:ident = $code:literal, $name:literal, $highest_p1:expr;)*) => {
        /// The instructions of class 80.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[repr(u8)]
        #[non_exhaustive]
        pub enum Instruction {
            $(#[doc = $name] $variant = $code,)*
        }

        impl Instruction {
            /// Every instruction, in the order of their codes.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// Its name in the manual, such as `MOVE IN`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn highest_p1(self) -> u8 {
                match self {
                    $(Self::$variant => $highest_p1,)*
                }
            }
        }
    };
}

// 12 and 14 are avoided: Wireshark takes them for SIM toolkit commands and marks the packet malformed.
instructions! {
    Hello = 0x10, "HELLO", 0;
    Authenticate = 0x16, "AUTHENTICATE", 0;
    Identify = 0x18, "IDENTIFY", 0;
    Info = 0x20, "INFO", 0;
    List = 0x22, "LIST", 2;
    Read = 0x24, "READ", 0;
    Outcome = 0x26, "OUTCOME", 1;
    Damage = 0x28, "DAMAGE", 2;
    Install = 0x30, "INSTALL", SEVERAL;
    Remove = 0x32, "REMOVE", 0;
    Lock = 0x40, "LOCK", 0;
    Update = 0x42, "UPDATE", 1;
    Release = 0x44, "RELEASE", 0;
    Consume = 0x46, "CONSUME", 0;
    MoveIn = 0x50, "MOVE IN", 3;
    MoveOut = 0x52, "MOVE OUT", 0;
    MoveCommit = 0x54, "MOVE COMMIT", 0;
    MoveAbort = 0x56, "MOVE ABORT", 0;
    Confirm = 0x58, "CONFIRM", 0;
}

/// The bit in the P1 of INSTALL and MOVE IN which says that an issuer comes before the ESFs.
const WITH_ISSUER: u8 = 0x02;
/// The P1 of an INSTALL that holds several.
const SEVERAL: u8 = 0x04;

impl Instruction {
    /// The instruction with this INS.
    pub fn from_byte(ins: u8) -> Option<Self> {
        Self::ALL.iter().copied().find(|instruction| *instruction as u8 == ins)
    }

    /// The instruction that a header names.
    ///
    /// # Errors
    /// The status word for an unknown instruction or wrong parameters.
    pub fn from_header([_, ins, p1, p2]: [u8; 4]) -> std::result::Result<Self, StatusWord> {
        let instruction = Self::from_byte(ins).ok_or(StatusWord::UNKNOWN_INSTRUCTION)?;
        if p1 > instruction.highest_p1() || p2 != 0 {
            Err(StatusWord::WRONG_PARAMETERS)
        } else {
            Ok(instruction)
        }
    }

    /// The command of this instruction with the given P1 and data.
    pub fn command(self, p1: u8, data: Vec<u8>) -> Command {
        Command { header: [CLA_SRM, self as u8, p1, 0], data }
    }
}

/// A command to the rights application. The handshake's two are in [`crate::handshake`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Tells an open card which device speaks.
    Identify(KeyId),
    /// Asks for the profile and the free space.
    Info,
    /// Entries whose handle is above `after`; at most `limit`, or with 0 as many as a page holds.
    List {
        /// The last handle of the page before; zero for the first.
        after: Handle,
        /// The most entries wanted.
        limit: u8,
        /// Which entries.
        filter: Filter,
    },
    /// Asks for one entry.
    Read(Handle),
    /// With `cancel`, an operation that has not happened never will.
    Outcome {
        /// The operation that is asked about.
        operation: OperationId,
        /// Whether to fence it.
        cancel: bool,
    },
    /// A change, under an operation id that the device never uses for another.
    Change(OperationId, Change),
    /// The ids of rights whose stored state is damaged. Optional: a card may not know the instruction.
    Damage(Filter),
    /// Asks for the digest of what LOCK or MOVE OUT answered, and for the issuer. Optional.
    Confirm {
        /// The operation id of the LOCK or the MOVE OUT.
        hold: OperationId,
        /// The rights that are held.
        id: RoId,
    },
    /// Several installs in one write: all happen, or none. Optional: a card may answer 6A 86.
    InstallSeveral(Vec<Installation>),
}

/// Which ESFs a listing has.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Filter {
    /// Every one.
    All,
    /// Those that cover this content.
    Content(ContentId),
    /// Those of this rights id.
    Rights(RoId),
}

/// A command that changes the card's state. It happens at most once for each operation id.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Stores new rights.
    Install(Bundle),
    /// Deletes rights.
    Remove(RoId),
    /// The operation id becomes the id of the lock.
    Lock(Handle),
    /// Writes back the state of a locked ESF.
    Update {
        /// The ESF.
        handle: Handle,
        /// The operation id of its LOCK.
        lock: OperationId,
        /// The new state, which may only be narrower. It may leave keys out.
        state: Esf,
        /// Whether the lock ends too.
        release: bool,
    },
    /// Ends a lock.
    Release {
        /// The ESF.
        handle: Handle,
        /// The operation id of its LOCK.
        lock: OperationId,
    },
    /// Decides, charges for `rendering` seconds, and answers with the key.
    Consume {
        /// The ESF.
        handle: Handle,
        /// What the device wants to do.
        usage: Usage,
        /// The seconds to charge.
        rendering: u32,
    },
    /// Stores rights that come from the device, with their state.
    MoveIn(Bundle),
    /// Disables the rights and answers with them. The operation id becomes the id of the move.
    MoveOut(RoId),
    /// Ends a move: the card deletes its copy.
    MoveCommit {
        /// The rights.
        id: RoId,
        /// The operation id of their MOVE OUT.
        moving: OperationId,
    },
    /// Undoes a move: the card enables its copy.
    MoveAbort {
        /// The rights.
        id: RoId,
        /// The operation id of their MOVE OUT.
        moving: OperationId,
    },
    /// An install whose issuer the card is to keep. Optional: a card may answer 6A 86.
    InstallIssued(KeyId, Bundle),
    /// The same for a move to the card.
    MoveInIssued(KeyId, Bundle),
}

impl Filter {
    fn p1(&self) -> u8 {
        match self {
            Self::All => 0,
            Self::Content(_) => 1,
            Self::Rights(_) => 2,
        }
    }

    fn write(&self, w: &mut Writer) -> Written {
        match self {
            Self::All => Ok(()),
            Self::Content(id) => w.blob("content id", 2, id.as_str()),
            Self::Rights(id) => w.blob("rights id", 2, id.as_str()),
        }
    }

    fn read(r: &mut Reader, p1: u8) -> Result<Self> {
        Ok(match p1 {
            0 => Self::All,
            1 => Self::Content(r.text("content id", 2)?.into()),
            _ => Self::Rights(r.text("rights id", 2)?.into()),
        })
    }
}

/// All the ESFs of one rights object. They are installed, moved and removed together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bundle {
    /// Whether the installing agent verified the rights object's protection.
    pub verified: bool,
    /// One to 255 ESFs of one rights id.
    pub esfs: Vec<Esf>,
}

/// One install among several.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Installation {
    /// The card keeps it as if the install had come alone.
    pub operation: OperationId,
    /// The issuer that the card is to keep.
    pub issuer: Option<KeyId>,
    /// The rights.
    pub bundle: Bundle,
}

impl Installation {
    /// The most ESFs that several installs may have together.
    pub const MOST_ESFS: usize = 255;

    /// The same install, alone.
    pub fn into_request(self) -> Request {
        let change = match self.issuer {
            Some(issuer) => Change::InstallIssued(issuer, self.bundle),
            None => Change::Install(self.bundle),
        };
        Request::Change(self.operation, change)
    }

    fn write(&self, w: &mut Writer) -> Written {
        w.nested("install", 4, |w| {
            w.u8(u8::from(self.bundle.verified) | self.issuer.map_or(0, |_| WITH_ISSUER));
            w.bytes(&self.operation.0);
            self.issuer.iter().for_each(|issuer| w.bytes(&issuer.0));
            write_bundle(w, &self.bundle)
        })
    }

    fn read(r: &mut Reader) -> Result<Self> {
        let bits = r.u8("P1")?;
        if bits >= SEVERAL {
            return Err(r.reject("is not that of one INSTALL"));
        }
        let operation = operation(r, "operation")?;
        let issuer = (bits & WITH_ISSUER != 0).then(|| r.array("issuer").map(KeyId)).transpose()?;
        Ok(Self { operation, issuer, bundle: Bundle { verified: bits & 1 != 0, esfs: read_esfs(r)? } })
    }

    fn read_all(r: &mut Reader) -> Result<Vec<Self>> {
        let all = r.list("installs", 1, |r| r.nested("install", 4)?.drain(Self::read))?;
        if all.iter().map(|one| one.bundle.esfs.len()).sum::<usize>() > Self::MOST_ESFS {
            return Err(r.reject("together the installs have more than 255 ESFs"));
        }
        Ok(all)
    }
}

impl Change {
    /// The instruction that carries it.
    pub fn instruction(&self) -> Instruction {
        match self {
            Self::Install(_) | Self::InstallIssued(..) => Instruction::Install,
            Self::Remove(_) => Instruction::Remove,
            Self::Lock(_) => Instruction::Lock,
            Self::Update { .. } => Instruction::Update,
            Self::Release { .. } => Instruction::Release,
            Self::Consume { .. } => Instruction::Consume,
            Self::MoveIn(_) | Self::MoveInIssued(..) => Instruction::MoveIn,
            Self::MoveOut(_) => Instruction::MoveOut,
            Self::MoveCommit { .. } => Instruction::MoveCommit,
            Self::MoveAbort { .. } => Instruction::MoveAbort,
        }
    }
}

impl Request {
    /// The instruction that carries it.
    pub fn instruction(&self) -> Instruction {
        match self {
            Self::Identify(_) => Instruction::Identify,
            Self::Info => Instruction::Info,
            Self::List { .. } => Instruction::List,
            Self::Read(_) => Instruction::Read,
            Self::Outcome { .. } => Instruction::Outcome,
            Self::Change(_, change) => change.instruction(),
            Self::InstallSeveral(_) => Instruction::Install,
            Self::Damage(_) => Instruction::Damage,
            Self::Confirm { .. } => Instruction::Confirm,
        }
    }

    /// Its header and data.
    ///
    /// # Errors
    /// If a value does not fit its field, or the whole does not fit a message.
    pub fn to_command(&self) -> std::result::Result<Command, TooLarge> {
        let p1 = match self {
            Self::List { filter, .. } | Self::Damage(filter) => filter.p1(),
            Self::InstallSeveral(_) => SEVERAL,
            Self::Change(_, Change::InstallIssued(_, bundle) | Change::MoveInIssued(_, bundle)) => {
                WITH_ISSUER | u8::from(bundle.verified)
            }
            Self::Outcome { cancel: flag, .. }
            | Self::Change(
                _,
                Change::Update { release: flag, .. }
                | Change::Install(Bundle { verified: flag, .. })
                | Change::MoveIn(Bundle { verified: flag, .. }),
            ) => (*flag).into(),
            _ => 0,
        };
        let data = Writer::collect(|w| self.write(w))?;
        let limit = MAX_MESSAGE - crate::channel::MAC_LENGTH;
        if data.len() > limit {
            return Err(TooLarge { field: "the message", size: data.len() as u64, limit: limit as u64 });
        }
        Ok(self.instruction().command(p1, data))
    }

    /// Reads the data of a command whose header passed [`Instruction::from_header`].
    ///
    /// # Errors
    /// Names the offset and the field of the first fault.
    pub fn decode(instruction: Instruction, p1: u8, data: &[u8]) -> Result<Self> {
        Reader::whole(data, |r| Self::read(r, instruction, p1))
    }

    /// Like [`Request::decode`], and lists the fields.
    pub fn annotate(
        instruction: Instruction,
        p1: u8,
        data: &[u8],
    ) -> (Vec<Field>, std::result::Result<Self, DecodeError>) {
        Reader::annotate(data, |r| Self::read(r, instruction, p1))
    }

    fn write(&self, w: &mut Writer) -> Written {
        match self {
            Self::Identify(device) => w.bytes(&device.0),
            Self::Info => {}
            Self::InstallSeveral(all) => w.list("installs", 1, all, |w, one| one.write(w))?,
            Self::List { after, limit, filter } => {
                w.u32(after.0);
                w.u8(*limit);
                filter.write(w)?;
            }
            Self::Damage(filter) => filter.write(w)?,
            Self::Confirm { hold, id } => {
                w.bytes(&hold.0);
                w.blob("rights id", 2, id.as_str())?;
            }
            Self::Read(handle) => w.u32(handle.0),
            Self::Outcome { operation, .. } => w.bytes(&operation.0),
            Self::Change(operation, change) => {
                w.bytes(&operation.0);
                write_change(w, change)?;
            }
        }
        Ok(())
    }

    fn read(r: &mut Reader, instruction: Instruction, p1: u8) -> Result<Self> {
        let flag = p1 & 1 != 0;
        let issuer = |r: &mut Reader| r.array("issuer").map(KeyId);
        let change = |r: &mut Reader, read: &dyn Fn(&mut Reader) -> Result<Change>| {
            Ok(Self::Change(operation(r, "operation")?, read(r)?))
        };
        let id = |r: &mut Reader| r.text("rights id", 2).map(RoId::from);
        let bundle = |r: &mut Reader| Ok(Bundle { verified: flag, esfs: read_esfs(r)? });
        match instruction {
            Instruction::Hello | Instruction::Authenticate => Err(r.reject("is part of the handshake")),
            Instruction::Identify => Ok(Self::Identify(KeyId(r.array("device")?))),
            Instruction::Info => Ok(Self::Info),
            Instruction::List => Ok(Self::List {
                after: Handle(r.u32("after")?),
                limit: r.u8("limit")?,
                filter: Filter::read(r, p1)?,
            }),
            Instruction::Damage => Filter::read(r, p1).map(Self::Damage),
            Instruction::Confirm => Ok(Self::Confirm { hold: operation(r, "hold")?, id: id(r)? }),
            Instruction::Install if p1 == SEVERAL => Installation::read_all(r).map(Self::InstallSeveral),
            Instruction::Install if p1 & WITH_ISSUER != 0 => {
                change(r, &|r| Ok(Change::InstallIssued(issuer(r)?, bundle(r)?)))
            }
            Instruction::MoveIn if p1 & WITH_ISSUER != 0 => {
                change(r, &|r| Ok(Change::MoveInIssued(issuer(r)?, bundle(r)?)))
            }
            Instruction::Read => handle(r).map(Self::Read),
            Instruction::Outcome => Ok(Self::Outcome { operation: operation(r, "operation")?, cancel: flag }),
            Instruction::Install => change(r, &|r| bundle(r).map(Change::Install)),
            Instruction::Remove => change(r, &|r| id(r).map(Change::Remove)),
            Instruction::Lock => change(r, &|r| handle(r).map(Change::Lock)),
            Instruction::Update => change(r, &|r| {
                Ok(Change::Update {
                    handle: handle(r)?,
                    lock: operation(r, "lock")?,
                    state: esf::read(r)?,
                    release: flag,
                })
            }),
            Instruction::Release => {
                change(r, &|r| Ok(Change::Release { handle: handle(r)?, lock: operation(r, "lock")? }))
            }
            Instruction::Consume => change(r, &read_consume),
            Instruction::MoveIn => change(r, &|r| bundle(r).map(Change::MoveIn)),
            Instruction::MoveOut => change(r, &|r| id(r).map(Change::MoveOut)),
            Instruction::MoveCommit => {
                change(r, &|r| Ok(Change::MoveCommit { moving: operation(r, "move")?, id: id(r)? }))
            }
            Instruction::MoveAbort => {
                change(r, &|r| Ok(Change::MoveAbort { moving: operation(r, "move")?, id: id(r)? }))
            }
        }
    }
}

pub(crate) fn handle(r: &mut Reader) -> Result<Handle> {
    r.u32("handle").map(Handle)
}

pub(crate) fn operation(r: &mut Reader, field: &'static str) -> Result<OperationId> {
    r.array(field).map(OperationId)
}

/// ESFs delimit themselves, so a bundle is one or more of them in a row.
pub(crate) fn read_esfs(r: &mut Reader) -> Result<Vec<Esf>> {
    let mut esfs = vec![esf::read(r)?];
    while r.remaining() > 0 {
        esfs.push(esf::read(r)?);
        if esfs.len() > 255 || esfs[esfs.len() - 1].id != esfs[0].id {
            return Err(r.reject("a bundle is up to 255 ESFs of one rights id"));
        }
    }
    Ok(esfs)
}

pub(crate) fn read_time(r: &mut Reader) -> Result<Time> {
    let seconds = i64::from_be_bytes(r.array("time")?);
    Time::from_unix(seconds)
        .inspect(|time| r.explain(time))
        .ok_or_else(|| r.reject("is outside the years 1 to 9999"))
}

fn read_consume(r: &mut Reader) -> Result<Change> {
    let handle = handle(r)?;
    let action = Action::from_esf_id(r.u8("action")?).ok_or_else(|| r.reject("is no permission id"))?;
    r.explain(action);
    let at = read_time(r)?;
    let rendering = r.u32("rendering seconds")?;
    let usage = Usage {
        action,
        at,
        content_id: r.text("content id", 2)?.into(),
        identities: r.list("identities", 1, |r| Ok(r.text("identity", 2)?.into()))?,
        systems: r.list("systems", 1, |r| Ok(r.text("system", 2)?.into()))?,
        saving: Default::default(),
    };
    Ok(Change::Consume { handle, usage, rendering })
}

fn write_bundle(w: &mut Writer, bundle: &Bundle) -> Written {
    if bundle.esfs.len() > 255 {
        return Err(TooLarge { field: "the number of ESFs", size: bundle.esfs.len() as u64, limit: 255 });
    }
    bundle.esfs.iter().try_for_each(|state| esf::write(w, state))
}

fn write_change(w: &mut Writer, change: &Change) -> Written {
    match change {
        Change::Install(bundle) | Change::MoveIn(bundle) => write_bundle(w, bundle)?,
        Change::InstallIssued(issuer, bundle) | Change::MoveInIssued(issuer, bundle) => {
            w.bytes(&issuer.0);
            write_bundle(w, bundle)?;
        }
        Change::Remove(id) | Change::MoveOut(id) => w.blob("rights id", 2, id.as_str())?,
        Change::Lock(handle) => w.u32(handle.0),
        Change::Update { handle, lock, state, .. } => {
            w.u32(handle.0);
            w.bytes(&lock.0);
            esf::write(w, state)?;
        }
        Change::Release { handle, lock } => {
            w.u32(handle.0);
            w.bytes(&lock.0);
        }
        Change::Consume { handle, usage, rendering } => {
            w.u32(handle.0);
            w.u8(usage.action.esf_id().unwrap_or(0));
            w.bytes(&usage.at.unix().to_be_bytes());
            w.u32(*rendering);
            w.blob("content id", 2, usage.content_id.as_str())?;
            w.list("identities", 1, &usage.identities, |w, identity| w.blob("identity", 2, identity))?;
            w.list("systems", 1, &usage.systems, |w, system| w.blob("system", 2, system))?;
        }
        Change::MoveCommit { id, moving } | Change::MoveAbort { id, moving } => {
            w.bytes(&moving.0);
            w.blob("rights id", 2, id.as_str())?;
        }
    }
    Ok(())
}
