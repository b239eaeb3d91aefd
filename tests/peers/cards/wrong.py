"""Cards with one bug each in their commands. The inner card is right, so a class fakes what the bug would show."""

import copy
import hashlib
import os
from typing import ClassVar

from cards.base import (
    INSTALLS,
    Card,
    Consumption,
    esfs_of,
    esfs_offset,
    handle_of,
    key_length,
    new_operation,
    operation,
    read_consumption,
    spliced,
)
from cards.handles import Renumbered
from cards.relay import Relay
from common import codes, fields, wrong_rules
from common.entry import Entry
from common.esf import DATETIME, Asset, Esf, decode_all, encode_all, parse_date
from common.fields import Reader, number, text
from common.rules import Rules
from common.wire import Command, Reply

UNKNOWN = b"\x00\x00"
CANCELLED = b"\x02\x00"


def consume(esf: Esf, consumption: Consumption, rules_type: type[Rules]) -> Reply | None:
    """Charges the ESF and gives CONSUME's answer, if these rules allow the use."""
    rules = rules_type(consumption.now)
    grant = rules.choose(esf, consumption.use)
    if grant is None:
        return None
    allowance = rules.allowance(grant)
    rules.charge(grant, min(consumption.use.seconds, allowance))
    asset = rules.asset(esf, consumption.use.content)
    esf.drop_keys()
    return Reply(number(asset.bits, 1) + asset.key + number(allowance, 8) + esf.encode())


# Listing


class ListLeaksKeys(Card):
    leaks = codes.LIST
    assets: ClassVar[dict[int, list[Asset]]] = {}

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins in INSTALLS and reply.status == codes.OK:
            handles = Reader(reply.data[1:])
            for esf in esfs_of(command):
                self.assets[handles.number(4)] = esf.assets
        return reply

    def show(self, entry: Entry, command: Command) -> None:
        if command.ins == self.leaks:
            entry.esf.assets = self.assets.get(entry.handle, entry.esf.assets)


class ReadLeaksKeys(ListLeaksKeys):
    leaks = codes.READ


class MoreNeverSet(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins == codes.LIST and reply.status == codes.OK:
            return Reply(b"\0" + reply.data[1:])
        return reply


class AfterInclusive(Card):
    def run(self, command: Command) -> Reply:
        if command.ins == codes.LIST:
            after = Reader(command.data).number(4)
            command = spliced(command, 0, number(max(0, after - 1), 4))
        return super().run(command)


# Installing


class HandlesReused(Renumbered):
    """Takes the highest handle in use plus one, as a database does with row ids."""

    handles: ClassVar[dict[int, int]] = {}

    def in_use(self) -> dict[int, int]:
        return {entry.handle: self.handles[entry.handle] for entry in self.entries() if entry.handle in self.handles}

    def outward(self, inner: int) -> int:
        if inner not in self.handles:
            self.handles[inner] = max(self.in_use().values(), default=0) + 1
        return self.handles[inner]

    def at_most(self, outer: int) -> int:
        return max((inner for inner, ours in self.in_use().items() if ours <= outer), default=0)


class RefillAfterRemove(Card):
    """The inner card would refuse the refill, so it gets the rights under another id of the same length."""

    removed: ClassVar[set[bytes]] = set()
    aliases: ClassVar[dict[bytes, bytes]] = {}

    def run(self, command: Command) -> Reply:
        reply = self.run_renamed(command)
        if command.ins == codes.REMOVE and reply.status == codes.OK:
            self.removed.add(command.data[8:])
        if command.ins in INSTALLS and reply.status == codes.HELD_BEFORE:
            rights_id = text(esfs_of(command)[0].rights_id)
            if rights_id in self.removed:
                length = len(rights_id) - 2
                self.aliases[rights_id] = text(os.urandom(length).hex()[:length])
                return self.run_renamed(command)
        return reply

    def run_renamed(self, command: Command) -> Reply:
        data = command.data
        for rights_id, alias in self.aliases.items():
            data = data.replace(rights_id, alias)
        answer, status = super().run(command._replace(data=data))
        for rights_id, alias in self.aliases.items():
            answer = answer.replace(alias, rights_id)
        return Reply(answer, status)


class DomainRightsTaken(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if reply.status != codes.DOMAIN_RIGHTS:
            return reply
        esfs = esfs_of(command)
        for esf in esfs:
            esf.rights_type = 0
        return super().run(spliced(command, esfs_offset(command), encode_all(esfs)))


class VerifiedDropped(Card):
    def run(self, command: Command) -> Reply:
        if command.ins in INSTALLS:
            command = command._replace(p1=command.p1 & ~0x01)
        return super().run(command)


# Operations


class RepeatChargedAgain(Card):
    paid: ClassVar[set[tuple[bytes, Command]]] = set()

    def run(self, command: Command) -> Reply:
        if command.ins != codes.CONSUME:
            return super().run(command)
        record = (self.device(), command)
        if record in self.paid:
            return super().run(spliced(command, 0, new_operation()))
        reply = super().run(command)
        if reply.status == codes.OK:
            self.paid.add(record)
        return reply


class OperationsShared(Card):
    """Keeps one table of operations for all devices."""

    owners: ClassVar[dict[bytes, bytes]] = {}

    def run(self, command: Command) -> Reply:
        if command.ins not in (codes.OUTCOME, *codes.CHANGES):
            return super().run(command)
        device = self.device()
        owner = self.owners.get(operation(command), device)
        if owner != device:
            return self.as_device(owner, command)
        reply = super().run(command)
        if command.ins != codes.OUTCOME and reply.status == codes.OK:
            self.owners[operation(command)] = device
        return reply


class OperationsLostAtReset(Card):
    recent: ClassVar[set[bytes]] = set()
    forgotten: ClassVar[set[bytes]] = set()

    def reset(self) -> None:
        super().reset()
        self.forgotten.update(self.recent)

    def run(self, command: Command) -> Reply:
        if command.ins not in (codes.OUTCOME, *codes.CHANGES):
            return super().run(command)
        if operation(command) in self.forgotten:
            command = spliced(command, 0, new_operation())
        self.recent.add(operation(command))
        return super().run(command)


class ReusedIdUnnoticed(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if reply.status == codes.OPERATION_REUSED:
            return super().run(spliced(command, 0, new_operation()))
        return reply


class RefusalRecorded(Card):
    refusals: ClassVar[dict[tuple[bytes, bytes], Reply]] = {}

    def run(self, command: Command) -> Reply:
        if command.ins not in codes.CHANGES:
            return super().run(command)
        record = (self.device(), operation(command))
        if record in self.refusals:
            return self.refusals[record]
        reply = super().run(command)
        if reply.status not in (codes.OK, codes.OPERATION_REUSED):
            self.refusals[record] = reply
        return reply


class FenceDoesNotCancel(Card):
    def run(self, command: Command) -> Reply:
        if (command.ins, command.p1) != (codes.OUTCOME, 0x01):
            return super().run(command)
        reply = super().run(command._replace(p1=0))
        return Reply(CANCELLED) if reply.data == UNKNOWN else reply


# Locks


class LockLostAtReset(Card):
    lost = codes.LOCKED

    def reset(self) -> None:
        super().reset()
        for entry in self.entries():
            if entry.hold == self.lost:
                self.free(entry)


class LockedAsOutOfOrder(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        return Reply(status=codes.OUT_OF_ORDER) if reply.status == codes.RIGHTS_LOCKED else reply


class RemoveIgnoresLock(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.REMOVE or reply.status != codes.RIGHTS_LOCKED:
            return reply
        for entry in self.held(codes.LOCKED, Reader(command.data[8:]).text()):
            self.free(entry)
        return super().run(command)


class ReleaseByAnyDevice(Card):
    """Compares the lock, but not the device."""

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.RELEASE or reply.status != codes.NOT_HOLDER:
            return reply
        holder = self.entry(handle_of(command)).holder
        return self.as_device(holder, command) if holder else reply


class UpdateRaisesCount(Card):
    """The inner card keeps the old state, and entries show the new one."""

    raised: ClassVar[dict[int, Esf]] = {}

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.UPDATE or reply.status != codes.RAISES_COUNT:
            return reply
        handle = handle_of(command)
        head = command.data[:20]
        self.raised[handle] = Esf(Reader(command.data[20:]))
        self.raised[handle].drop_keys()
        return super().run(command._replace(data=head + self.entry(handle).esf.encode()))

    def show(self, entry: Entry, command: Command) -> None:
        entry.esf = self.raised.get(entry.handle, entry.esf)


class UpdateAlwaysReleases(Card):
    def run(self, command: Command) -> Reply:
        if (command.ins, command.p1) == (codes.UPDATE, 0):
            command = command._replace(p1=0x01)
        return super().run(command)


# CONSUME


class EndExclusive(Card):
    def run(self, command: Command) -> Reply:
        if command.ins != codes.CONSUME:
            return super().run(command)
        handle, now, _ = read_consumption(command)
        constraints = self.entry(handle).esf.constraints()
        ends = [parse_date(each.end) for each in constraints if each.kind == DATETIME and each.end]
        if now in ends:
            command = spliced(command, 13, fields.time(now + 1))
        return super().run(command)


class AllowanceAfterCharge(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.CONSUME or reply.status != codes.OK:
            return reply
        reader = Reader(reply.data)
        key = reader.take(key_length(reply.data))
        allowance = reader.number(8)
        if allowance != codes.NO_LIMIT:
            allowance = max(0, allowance - read_consumption(command).use.seconds)
        return Reply(key + number(allowance, 8) + reader.rest())


class ZeroAfterKey(Card):
    """Writes CONSUME's key as an ESF has it."""

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.CONSUME or reply.status != codes.OK:
            return reply
        end = key_length(reply.data)
        return Reply(reply.data[:end] + b"\0" + reply.data[end:])


class Mischarging(Card):
    """Where its rules differ from the right ones, it writes their result with LOCK and UPDATE."""

    rules_type: type[Rules]

    def run(self, command: Command) -> Reply:
        if command.ins != codes.CONSUME:
            return super().run(command)
        consumption = read_consumption(command)
        entry = self.entry(consumption.handle)
        right = consume(copy.deepcopy(entry.esf), consumption, Rules)
        wrong = consume(entry.esf, consumption, self.rules_type)
        if wrong is None or wrong == right or entry.hold != codes.FREE:
            return super().run(command)
        lock = new_operation()
        handle = number(entry.handle, 4)
        esf = Esf(Reader(self.inner(Command(codes.LOCK, lock + handle)).data))
        reply = consume(esf, consumption, self.rules_type)
        self.inner(Command(codes.UPDATE, operation(command) + handle + lock + esf.encode(), p1=0x01))
        assert reply is not None
        return reply


def charging_by(rules_type: type[Rules]) -> type[Relay]:
    return type("Mischarging", (Mischarging,), {"rules_type": rules_type})


# Moves


class MoveLostAtReset(LockLostAtReset):
    lost = codes.MOVING


class MovingStillUsable(Card):
    copies: ClassVar[dict[str, list[Esf]]] = {}

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins == codes.MOVE_OUT and reply.status == codes.OK:
            esfs = decode_all(reply.data[1:])
            self.copies[esfs[0].rights_id] = esfs
        if command.ins != codes.CONSUME or reply.status != codes.RIGHTS_MOVING:
            return reply
        consumption = read_consumption(command)
        for esf in self.copies[self.entry(consumption.handle).esf.rights_id]:
            if granted := consume(copy.deepcopy(esf), consumption, Rules):
                return granted
        return reply


class AbortByAnyDevice(Card):
    """Compares the move, but not the device."""

    unguarded = codes.MOVE_ABORT

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != self.unguarded or reply.status != codes.NOT_HOLDER:
            return reply
        moving = self.held(codes.MOVING, Reader(command.data[16:]).text())
        return self.as_device(moving[0].holder, command) if moving else reply


class CommitByAnyDevice(AbortByAnyDevice):
    unguarded = codes.MOVE_COMMIT


class DigestWithoutIssuer(Card):
    answers: ClassVar[dict[bytes, bytes]] = {}

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if reply.status != codes.OK:
            return reply
        if command.ins in (codes.LOCK, codes.MOVE_OUT):
            self.answers[operation(command)] = reply.data
        has_issuer = command.ins == codes.CONFIRM and reply.data[20] == 1
        if not has_issuer:
            return reply
        digest = hashlib.sha1(self.answers[operation(command)]).digest()
        return Reply(digest + reply.data[20:])


class RepeatsFromCache(Card):
    """Keeps each answer whole, keys and all."""

    answers: ClassVar[dict[Command, Reply]] = {}

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins == codes.CONSUME and reply.status == codes.OK:
            return self.answers.setdefault(command, reply)
        return self.answers.get(command, reply)


class ShortOperationIds(Card):
    def run(self, command: Command) -> Reply:
        if command.ins in (codes.CONSUME, codes.OUTCOME):
            command = spliced(command, 0, bytes(4))
        return super().run(command)


class RemoveIgnoresFence(Card):
    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins == codes.REMOVE and reply.status == codes.OPERATION_CANCELLED:
            return super().run(spliced(command, 0, new_operation()))
        return reply


class LockIgnoresParameters(Card):
    def run(self, command: Command) -> Reply:
        return super().run(command._replace(p1=0) if command.ins == codes.LOCK else command)


BEHAVIOURS: dict[str, type[Relay]] = {
    "repeats-from-cache": RepeatsFromCache,
    "short-operation-ids": ShortOperationIds,
    "remove-ignores-fence": RemoveIgnoresFence,
    "lock-ignores-parameters": LockIgnoresParameters,
    "list-leaks-keys": ListLeaksKeys,
    "read-leaks-keys": ReadLeaksKeys,
    "more-never-set": MoreNeverSet,
    "after-inclusive": AfterInclusive,
    "handles-reused": HandlesReused,
    "refill-after-remove": RefillAfterRemove,
    "domain-rights-taken": DomainRightsTaken,
    "verified-dropped": VerifiedDropped,
    "repeat-charged-again": RepeatChargedAgain,
    "operations-shared": OperationsShared,
    "operations-lost-at-reset": OperationsLostAtReset,
    "reused-id-unnoticed": ReusedIdUnnoticed,
    "refusal-recorded": RefusalRecorded,
    "fence-does-not-cancel": FenceDoesNotCancel,
    "lock-lost-at-reset": LockLostAtReset,
    "locked-as-out-of-order": LockedAsOutOfOrder,
    "remove-ignores-lock": RemoveIgnoresLock,
    "release-by-any-device": ReleaseByAnyDevice,
    "update-raises-count": UpdateRaisesCount,
    "update-always-releases": UpdateAlwaysReleases,
    "end-exclusive": EndExclusive,
    "allowance-after-charge": AllowanceAfterCharge,
    "zero-after-key": ZeroAfterKey,
    "top-level-uncharged": charging_by(wrong_rules.TopLevelUncharged),
    "timer-off-by-one": charging_by(wrong_rules.TimerOffByOne),
    "interval-never-started": charging_by(wrong_rules.IntervalNeverStarted),
    "interval-inclusive": charging_by(wrong_rules.IntervalInclusive),
    "start-ignored": charging_by(wrong_rules.StartIgnored),
    "move-lost-at-reset": MoveLostAtReset,
    "moving-still-usable": MovingStillUsable,
    "abort-by-any-device": AbortByAnyDevice,
    "commit-by-any-device": CommitByAnyDevice,
    "digest-without-issuer": DigestWithoutIssuer,
}
