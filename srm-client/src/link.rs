//! Commands over a transport, below the agent: chaining, the secure channel, and getting a lost answer back.

use srm_core::apdu::{CLA_ISO, Command, INS_GET_RESPONSE, MAX_MESSAGE, Response};
use srm_core::channel::Channel;
use srm_core::handshake::DeviceHello;
use srm_core::message::{Change, Filter, Instruction, Request};
use srm_core::pki::{Identity, Trust};
use srm_core::reply::{Confirmation, Entry, Outcome, Profile, Reply};
use srm_core::{CardId, Handle, KeyId, OperationId, Random, RoId, StatusWord, Time};

use zeroize::Zeroizing;

use crate::Clock;
use crate::error::{Error, Result};
use crate::transport::{Transport, TransportError};

/// Enough for the longest message in short pieces. A card that never stops saying 61xx is cut off here.
const MOST_PIECES: usize = MAX_MESSAGE / 128;
/// The first try, and three after reconnecting.
const TRIES: usize = 4;

/// Sends one APDU and follows 6Cxx and 61xx to the whole response.
///
/// # Errors
/// If the transport fails, or the card's pieces never end.
pub fn transmit(transport: &mut dyn Transport, apdu: &[u8]) -> Result<Response> {
    let mut once = |apdu: &[u8]| {
        Response::from_bytes(transport.transmit(apdu)?)
            .ok_or_else(|| Error::Protocol("it has no status word".into()))
    };
    let mut exact = |apdu: &[u8]| match once(apdu)? {
        Response { status: StatusWord(status @ 0x6C00..=0x6CFF), .. } if apdu.len() == 5 => {
            once(&[&apdu[..4], &status.to_be_bytes()[1..]].concat())
        }
        response => Ok(response),
    };
    let mut whole = exact(apdu)?;
    for _ in 0..MOST_PIECES {
        let [0x61, waiting] = whole.status.to_bytes() else { return Ok(whole) };
        let piece = exact(&[CLA_ISO, INS_GET_RESPONSE, 0, 0, waiting])?;
        whole.data.extend(&piece.data);
        whole.status = piece.status;
        if piece.data.is_empty() && piece.status.to_bytes()[0] == 0x61 || whole.data.len() > 2 * MAX_MESSAGE {
            break;
        }
    }
    Err(Error::Protocol("it keeps announcing more data".into()))
}

/// Sends a command of any length, inside `channel` if there is one. A failure ends the channel.
///
/// # Errors
/// If the transport fails, or the response is not genuine.
pub fn exchange(
    transport: &mut dyn Transport,
    channel: &mut Option<Channel>,
    command: &Command,
    extended: bool,
) -> Result<Response> {
    let mut send = |command: &Command| {
        let mut response = Response::ok(Vec::new());
        for apdu in command.to_apdus(extended) {
            if response.status == StatusWord::OK {
                response = transmit(transport, &apdu)?;
            }
        }
        Ok::<_, Error>(response)
    };
    let Some(mut sealing) = channel.take() else { return send(command) };
    let opened = send(&sealing.seal_command(command.clone())).and_then(|response| {
        let outer = response.status;
        sealing.open_response(response).map_err(|broken| {
            Error::Protocol(if outer == StatusWord::OK {
                broken.to_string()
            } else {
                format!("it is {outer}, outside the secure channel")
            })
        })
    });
    transport.observe(command, opened.as_ref().ok().map(|(_, response)| response));
    let (next, response) = opened?;
    *channel = Some(next);
    Ok(response)
}

fn accepted(command: &'static str, response: Response) -> Result<Vec<u8>> {
    if response.status == StatusWord::OK {
        Ok(response.data)
    } else {
        Err(Error::Card { command, status: response.status })
    }
}

/// Selects the application.
///
/// # Errors
/// If the card has none of ours.
pub fn select(transport: &mut dyn Transport) -> Result<Profile> {
    let fci = accepted("SELECT", exchange(transport, &mut None, &Command::select(), false)?)?;
    Profile::from_fci(&fci).map_err(|error| Error::Protocol(error.to_string()))
}

/// Runs the handshake with a selected secure card. `trust` takes in the card's newer revocation lists.
///
/// # Errors
/// If either side does not trust the other.
pub fn authenticate(
    transport: &mut dyn Transport,
    identity: &Identity,
    trust: &mut Trust,
    at: Time,
    extended: bool,
    random: &mut Random,
) -> Result<(Channel, CardId)> {
    handshake(transport, identity, trust, at, extended, random).map(|(channel, id, _)| (channel, id))
}

fn handshake(
    transport: &mut dyn Transport,
    identity: &Identity,
    trust: &mut Trust,
    at: Time,
    extended: bool,
    random: &mut Random,
) -> Result<(Channel, CardId, KeyId)> {
    let mut send = |instruction: Instruction, data| {
        accepted(instruction.name(), exchange(transport, &mut None, &instruction.command(0, data), extended)?)
    };
    let (hello, data) = DeviceHello::start(identity, trust, at, random)?;
    let (proof, data) = hello.answer(&send(Instruction::Hello, data)?, identity, trust, random)?;
    let key = proof.card_key();
    let (channel, id) = proof.finish(&send(Instruction::Authenticate, data)?)?;
    Ok((channel, id, key))
}

/// A device's session with one card. It reconnects by itself, and only ever to the same card.
pub struct Link {
    transport: Box<dyn Transport>,
    identity: Identity,
    trust: Trust,
    clock: Clock,
    random: Random,
    profile: Option<Profile>,
    /// The key that a secure card proved.
    card_key: Option<KeyId>,
    channel: Option<Channel>,
    /// The last answer to LOCK or MOVE OUT as it came, until it is confirmed.
    unconfirmed: Zeroizing<Vec<u8>>,
    /// Whether the last exchange left the card selected and the device known.
    ready: bool,
    /// Whether it must be reconnected first.
    interrupted: bool,
}

impl Link {
    /// It talks to the card on first use.
    pub fn new(transport: impl Transport + 'static, identity: Identity, trust: Trust, clock: Clock) -> Self {
        Self {
            transport: Box::new(transport),
            identity,
            trust,
            clock,
            random: Random::system(),
            profile: None,
            card_key: None,
            channel: None,
            unconfirmed: Zeroizing::default(),
            ready: false,
            interrupted: false,
        }
    }

    /// With the newer revocation lists that the card has shown.
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// Selects and authenticates, unless that has happened.
    ///
    /// # Errors
    /// If the card cannot be reached, or either side does not trust the other.
    pub fn profile(&mut self) -> Result<Profile> {
        self.profile.filter(|_| self.ready).map_or_else(|| self.persist(|_, profile| Ok(profile)), Ok)
    }

    /// Sends a request. After a lost answer it asks the card what became of a change, and sends it again only
    /// under the same operation id, which the card acts on once.
    ///
    /// # Errors
    /// [`Error::Card`] for a refusal. After any other error a change may or may not have happened.
    pub fn request(&mut self, request: &Request) -> Result<Reply> {
        let mut sent = false;
        self.persist(|link, _| {
            if let (true, Request::Change(operation, change)) = (std::mem::replace(&mut sent, true), request)
            {
                let is_done = matches!(
                    link.send(&Request::Outcome { operation: *operation, cancel: false })?,
                    Reply::Outcome(Outcome::Done(_))
                );
                if is_done && Reply::decode(change.instruction(), &[]).is_ok() {
                    return Ok(Reply::Empty);
                }
                // The rights may have left meanwhile. That must not pass for a refusal, and a second charge
                // elsewhere.
                if is_done {
                    let unrepeatable = |error: Error| {
                        if error.status().is_some() {
                            Error::Protocol(format!("the command took effect, but then {error}"))
                        } else {
                            error
                        }
                    };
                    return link.send(request).map_err(unrepeatable);
                }
            }
            link.send(request)
        })
    }

    pub(crate) fn change(&mut self, operation: OperationId, change: Change) -> Result<Reply> {
        self.request(&Request::Change(operation, change))
    }

    pub(crate) fn card_key(&self) -> Option<KeyId> {
        self.card_key
    }

    /// Checks that the last answer to LOCK or MOVE OUT came as the card sent it. `None` if the card cannot
    /// tell.
    pub(crate) fn confirm(&mut self, hold: OperationId, id: &RoId) -> Result<Option<Confirmation>> {
        let answer = std::mem::take(&mut self.unconfirmed);
        match self.request(&Request::Confirm { hold, id: id.clone() }) {
            Ok(Reply::Confirmed(said)) if said == Confirmation::of(&answer, said.issuer) => Ok(Some(said)),
            Ok(_) => Err(Error::Protocol("the rights came differently from how the card holds them".into())),
            Err(error) if error.is_unsupported() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The rights that are damaged, of those that `filter` takes. None if the card cannot tell.
    pub(crate) fn damaged(&mut self, filter: Filter) -> Result<Vec<RoId>> {
        match self.request(&Request::Damage(filter)) {
            Ok(Reply::Damaged(ids)) => Ok(ids),
            Ok(_) => Err(Error::unexpected(Instruction::Damage)),
            Err(error) if error.is_unsupported() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Whether an operation has happened. If it has not, it never will.
    pub(crate) fn fence(&mut self, operation: OperationId) -> Result<bool> {
        match self.request(&Request::Outcome { operation, cancel: true })? {
            Reply::Outcome(Outcome::Done(_)) => Ok(true),
            Reply::Outcome(Outcome::Cancelled) => Ok(false),
            _ => Err(Error::unexpected(Instruction::Outcome)),
        }
    }

    /// Every page of a listing.
    ///
    /// # Errors
    /// As [`Link::request`].
    pub fn list(&mut self, filter: &Filter) -> Result<Vec<Entry>> {
        let mut all = Vec::<Entry>::new();
        loop {
            let after = all.last().map_or(Handle(0), |entry| entry.handle);
            let Reply::Page { more, entries } =
                self.request(&Request::List { after, limit: 0, filter: filter.clone() })?
            else {
                return Err(Error::unexpected(Instruction::List));
            };
            if more && entries.last().is_none_or(|last| last.handle <= after) {
                return Err(Error::Protocol("its listing does not advance".into()));
            }
            all.extend(entries);
            if !more {
                return Ok(all);
            }
        }
    }

    /// Runs `work` on a ready card, inside a transaction, and again after an interruption.
    fn persist<T>(&mut self, mut work: impl FnMut(&mut Self, Profile) -> Result<T>) -> Result<T> {
        let mut result = Err(Error::NoCard);
        for attempt in 0..TRIES {
            result = self.prepare(attempt).and_then(|profile| work(self, profile));
            let lost = match &result {
                Err(Error::Transport(_) | Error::Protocol(_)) => true,
                // No command of the session draws these: the card was reset, or the answer was garbled.
                Err(Error::Card { status, .. }) => {
                    matches!(*status, StatusWord::OUT_OF_ORDER | StatusWord::NOT_AUTHENTICATED)
                        || !StatusWord::ALL.contains(status)
                }
                _ => false,
            };
            if !lost {
                break;
            }
            let has_failed_to_reconnect = std::mem::replace(&mut self.interrupted, true);
            self.ready = false;
            // Reconnecting has waited as long as is worth it. And where there never was a card, none is
            // awaited.
            let is_gone = matches!(
                result,
                Err(Error::Transport(TransportError::NoCard | TransportError::Unreachable(_)))
            );
            if is_gone && (has_failed_to_reconnect || self.profile.is_none()) {
                break;
            }
        }
        self.transport.end();
        result
    }

    fn prepare(&mut self, attempt: usize) -> Result<Profile> {
        // On a secure card a disturbed session shows by itself. On an open one another device may have
        // spoken.
        if attempt == 0 && self.transport.begin()? && self.channel.is_none() {
            self.ready = false;
        }
        if let Some(profile) = self.profile.filter(|_| self.ready) {
            return Ok(profile);
        }
        if self.interrupted {
            self.transport.reconnect()?;
        }
        self.interrupted = false;
        self.channel = None;
        let mut profile = select(&mut self.transport)?;
        profile.extended_apdus &= self.transport.carries_extended_apdus();
        let mut card_key = None;
        if profile.secure {
            let (channel, id, key) = handshake(
                &mut self.transport,
                &self.identity,
                &mut self.trust,
                self.clock.now(),
                profile.extended_apdus,
                &mut self.random,
            )?;
            self.channel = Some(channel);
            profile.id = id;
            card_key = Some(key);
        } else {
            let identify = Request::Identify(self.identity.id()).to_command()?;
            accepted("IDENTIFY", exchange(&mut self.transport, &mut None, &identify, false)?)?;
        }
        if let Some(known) = self.profile.filter(|known| (known.id, self.card_key) != (profile.id, card_key))
        {
            return Err(Error::OtherCard(known.id));
        }
        self.card_key = card_key;
        self.profile = Some(profile);
        self.ready = true;
        Ok(profile)
    }

    fn send(&mut self, request: &Request) -> Result<Reply> {
        let instruction = request.instruction();
        let command = request.to_command()?;
        let extended = self.profile.is_some_and(|profile| profile.extended_apdus);
        let data = accepted(
            instruction.name(),
            exchange(&mut self.transport, &mut self.channel, &command, extended)?,
        )?;
        let data = Zeroizing::new(data);
        let reply = Reply::decode(instruction, &data).map_err(|error| Error::Protocol(error.to_string()))?;
        if matches!(instruction, Instruction::Lock | Instruction::MoveOut) {
            self.unconfirmed = data;
        }
        Ok(reply)
    }
}

impl std::fmt::Debug for Link {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Link({:?})", self.profile)
    }
}
