//! The rights application's volatile state: selection, authentication, and the gate before each command.

use sha1::{Digest, Sha1};
use srm_core::apdu::{AID, CLA_SECURE, Command, Response};
use srm_core::channel::Channel;
use srm_core::handshake::CardHello;
use srm_core::message::{Instruction, Request};
use srm_core::reply::Profile;
use srm_core::{KeyId, Random, StatusWord};
use srm_io::database::damaged;

use super::chip::Chip;
use super::failure::Failure;
use crate::card::commands::{self, Execution};
use crate::contact::{Clear, Lost, Rails};

#[derive(Default)]
pub(crate) enum Application {
    #[default]
    Deselected,
    /// On an open card, with the device that it takes the reader's word for.
    Open(KeyId),
    Unauthenticated,
    Greeted(CardHello),
    Authenticated(Box<Channel>, KeyId),
}

/// What a command may reach.
pub(crate) struct Context<'a> {
    pub chip: &'a Chip,
    pub rails: &'a dyn Rails,
    pub profile: Profile,
    pub random: &'a mut Option<Random>,
    /// A fault rule's answer, given in place of running the command.
    pub forced: Option<StatusWord>,
    /// Receives what a secure message held, while a trace is being made.
    pub clear: Option<&'a mut Option<Clear>>,
}

impl Application {
    pub(crate) fn select(
        &mut self,
        [.., p1, p2]: [u8; 4],
        name: &[u8],
        profile: Profile,
    ) -> Result<Vec<u8>, StatusWord> {
        if !matches!(p1, 0x00..=0x04 | 0x08 | 0x09) || !matches!(p2, 0x00 | 0x04 | 0x0C) {
            return Err(StatusWord::WRONG_PARAMETERS);
        }
        // ISO 7816-4 lets a name be cut short on the right. The card has no files.
        if p1 != 0x04 || name.len() < 5 || !AID.starts_with(name) {
            return Err(StatusWord::NO_SUCH_APPLICATION);
        }
        *self = if profile.secure { Self::Unauthenticated } else { Self::Open(KeyId::default()) };
        Ok(match p2 {
            0x0C => Vec::new(),
            0x04 => profile.to_fcp(),
            _ => profile.to_fci(),
        })
    }

    pub(crate) fn end_channel(&mut self) {
        if matches!(self, Self::Greeted(_) | Self::Authenticated(..)) {
            *self = Self::Unauthenticated;
        }
    }

    pub(crate) fn handle(&mut self, command: Command, mut cx: Context) -> Result<Response, Lost> {
        let sealed = command.header[0] & CLA_SECURE != 0;
        let result = match self {
            Self::Deselected => Err(cx.forced.unwrap_or(StatusWord::OUT_OF_ORDER).into()),
            Self::Open(_) if sealed => Err(StatusWord::NO_SECURE_MESSAGING.into()),
            Self::Open(device) => cx.rights_command(&command, device),
            _ if sealed => return self.handle_sealed(command, cx),
            _ => self.handshake(&command, &mut cx),
        };
        cx.respond(result)
    }

    fn handle_sealed(&mut self, command: Command, cx: Context) -> Result<Response, Lost> {
        let Self::Authenticated(channel, mut device) = std::mem::replace(self, Self::Unauthenticated) else {
            return Ok(StatusWord::NOT_AUTHENTICATED.into());
        };
        let Ok((mut channel, command)) = channel.open_command(command) else {
            return Ok(StatusWord::CHANNEL_BROKEN.into());
        };
        let result = cx.rights_command(&command, &mut device);
        let response = cx.respond(result);
        if let Some(clear) = cx.clear {
            *clear = Some((command, response.clone().ok()));
        }
        let response = channel.seal_response(response?);
        *self = Self::Authenticated(Box::new(channel), device);
        Ok(response)
    }

    /// A command in the clear on a secure card. Whatever it is, an earlier channel or greeting is over.
    fn handshake(&mut self, command: &Command, cx: &mut Context) -> Result<Vec<u8>, Failure> {
        let earlier = std::mem::replace(self, Self::Unauthenticated);
        let settings = &cx.chip.settings;
        let identity = settings.identity.as_ref().ok_or(StatusWord::OUT_OF_ORDER)?;
        match (cx.admit(command)?, earlier) {
            (Instruction::Hello, _) => {
                let held = cx
                    .chip
                    .command(cx.rails, false, |tables| Ok(tables.trust()?))?
                    .ok_or(StatusWord::UNTRUSTED)?;
                let mut trust = held.clone();
                let answer = CardHello::answer(&command.data, settings.id, identity, &mut trust, cx.random());
                if trust != held {
                    cx.chip.command(cx.rails, true, |tables| Ok(tables.merge_trust(&trust)?))?;
                }
                let (hello, reply) = answer.map_err(StatusWord::from)?;
                *self = Self::Greeted(hello);
                Ok(reply)
            }
            (Instruction::Authenticate, Self::Greeted(hello)) => {
                let (channel, device, proof) =
                    hello.finish(&command.data, identity, cx.random()).map_err(StatusWord::from)?;
                *self = Self::Authenticated(Box::new(channel), device);
                Ok(proof)
            }
            (Instruction::Authenticate, _) => Err(StatusWord::OUT_OF_ORDER.into()),
            (Instruction::Info, _) => cx.execute(Instruction::Info, command, &mut KeyId::default()),
            _ => Err(StatusWord::NOT_AUTHENTICATED.into()),
        }
    }
}

impl Context<'_> {
    /// Drawn from the card's only when needed, so that idle sessions do not shift a seeded sequence.
    pub(crate) fn random(&mut self) -> &mut Random {
        self.random.get_or_insert_with(|| self.chip.random.lock().fork())
    }

    fn admit(&self, command: &Command) -> Result<Instruction, StatusWord> {
        self.forced.map_or_else(|| Instruction::from_header(command.header), Err)
    }

    fn rights_command(&self, command: &Command, device: &mut KeyId) -> Result<Vec<u8>, Failure> {
        match self.admit(command)? {
            Instruction::Hello | Instruction::Authenticate => Err(StatusWord::OUT_OF_ORDER.into()),
            Instruction::Identify if self.profile.secure => Err(StatusWord::OUT_OF_ORDER.into()),
            instruction => self.execute(instruction, command, device),
        }
    }

    fn execute(
        &self,
        instruction: Instruction,
        command: &Command,
        device: &mut KeyId,
    ) -> Result<Vec<u8>, Failure> {
        let request = Request::decode(instruction, command.header[2], &command.data).map_err(|error| {
            tracing::debug!("{} is malformed at byte {} ({})", instruction.name(), error.offset, error.field);
            StatusWord::WRONG_DATA
        })?;
        if let Request::Identify(claimed) = request {
            *device = claimed;
            return Ok(Vec::new());
        }
        let hash = Sha1::new().chain_update(&command.header[1..]).chain_update(&command.data).finalize();
        let digest = std::array::from_fn(|index| hash[index]);
        self.chip.command(self.rails, commands::writes(&request), |tables| {
            let execution = Execution {
                tables,
                device: *device,
                profile: self.profile,
                capacity: self.chip.settings.capacity,
                digest,
            };
            Ok(execution.run(request)?.to_bytes().map_err(damaged)?)
        })
    }

    fn respond(&self, result: Result<Vec<u8>, Failure>) -> Result<Response, Lost> {
        let error = match result {
            Ok(data) => return Ok(Response::ok(data)),
            Err(Failure::Status(status)) => return Ok(status.into()),
            Err(Failure::Lost(lost)) => return Err(lost),
            Err(Failure::Sqlite(error)) => self.chip.store.error(&error),
            Err(Failure::Store(error)) => error,
        };
        tracing::error!("{error}");
        Ok(StatusWord::MEMORY_FAILURE.into())
    }
}
