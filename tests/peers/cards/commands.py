"""The commands of class 80 on the standalone card."""

import copy
import hashlib
from collections.abc import Callable

from cards.deciding import CardRules, covers
from cards.states import check_keys, check_successor, has_state, read_esfs
from cards.store import CAPACITY, Hold, Item, Operation, Record, Refusal, Store
from common import codes
from common.esf import ACTIONS, Esf, encode_all, parse_date
from common.fields import Malformed, Reader, number
from common.rules import Use
from common.wire import Command

VERSION = 0x01
PAGE_SIZE = 16 * 1024
LARGEST_COUNT = 255
FIRST_TIME = parse_date("0001-01-01T00:00:00Z")
LAST_TIME = parse_date("9999-12-31T23:59:59Z")

# Values of P1
BY_CONTENT = 0x01
BY_RIGHTS = 0x02
VERIFIED = 0x01
WITH_ISSUER = 0x02
SEVERAL = 0x04

Answer = Callable[[], bytes]


def nothing() -> bytes:
    return b""


def profile(store: Store) -> bytes:
    return bytes([VERSION, codes.EXTENDED]) + store.card_id


def without_keys(esf: Esf) -> bytes:
    shown = copy.copy(esf)
    shown.drop_keys()
    return shown.encode()


def entry(item: Item) -> bytes:
    data = number(item.handle, 4) + number(item.verified, 1)
    if item.hold is None:
        data += number(codes.FREE, 1)
    else:
        data += number(item.hold.kind, 1)
        data += item.hold.operation.device
        data += item.hold.operation.name
    return data + without_keys(item.esf)


def moved(items: list[Item]) -> bytes:
    return number(items[0].verified, 1) + encode_all([item.esf for item in items])


def read_texts(reader: Reader) -> list[str]:
    return [reader.text() for _ in range(reader.number(1))]


def read_filter(p1: int, reader: Reader) -> Callable[[Esf], bool]:
    if p1 == BY_CONTENT:
        content = reader.text()
        return lambda esf: covers(esf, content)
    if p1 == BY_RIGHTS:
        rights_id = reader.text()
        return lambda esf: esf.rights_id == rights_id
    return lambda esf: True


class Application:
    """Lasts from a SELECT to the next one, or to a reset. A command checks all before it changes anything."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.device = bytes(20)

    def run(self, command: Command) -> bytes:
        if command.ins not in LARGEST_P1:
            raise Refusal(codes.UNKNOWN_INSTRUCTION)
        if command.p1 > LARGEST_P1[command.ins]:
            raise Refusal(codes.WRONG_PARAMETERS)
        if command.p2:
            raise Refusal(codes.WRONG_PARAMETERS)
        if command.ins in QUERIES:
            return QUERIES[command.ins](self, command.p1, Reader(command.data))
        if command.p1 == SEVERAL:
            return self.install_several(Reader(command.data))
        return self.change(command)

    def read_operation(self, reader: Reader) -> Operation:
        return Operation(self.device, reader.take(8))

    def change(self, command: Command) -> bytes:
        reader = Reader(command.data)
        operation = self.read_operation(reader)
        if operation in self.store.cancelled:
            raise Refusal(codes.OPERATION_CANCELLED)
        digest = hashlib.sha1(command.header() + command.data).digest()
        if operation not in self.store.done:
            answer = CHANGES[command.ins](self, operation, command.p1, reader)
            self.store.done[operation] = Record(command.ins, digest, answer)
        record = self.store.done[operation]
        if record.digest != digest:
            raise Refusal(codes.OPERATION_REUSED)
        return record.answer()

    # Commands without an operation id of their own

    def identify(self, p1: int, reader: Reader) -> bytes:
        device = reader.take(20)
        reader.end()
        self.device = device
        return b""

    def info(self, p1: int, reader: Reader) -> bytes:
        reader.end()
        data = profile(self.store)
        data += number(CAPACITY, 8)
        data += number(self.store.used(), 8)
        data += number(len(self.store.items), 4)
        return data + self.device

    def page(self, p1: int, reader: Reader) -> bytes:
        after = reader.number(4)
        limit = reader.number(1)
        is_wanted = read_filter(p1, reader)
        reader.end()
        items = [item for item in self.store.items.values() if item.handle > after and is_wanted(item.esf)]
        entries = b""
        count = 0
        for item in items[: limit or LARGEST_COUNT]:
            entries += entry(item)
            count += 1
            if len(entries) >= PAGE_SIZE:
                break
        more = count < len(items)
        return bytes([more, count]) + entries

    def read(self, p1: int, reader: Reader) -> bytes:
        handle = reader.number(4)
        reader.end()
        return entry(self.store.item(handle))

    def outcome(self, p1: int, reader: Reader) -> bytes:
        operation = self.read_operation(reader)
        reader.end()
        if operation in self.store.done:
            return bytes([1, self.store.done[operation].ins])
        if p1:
            self.store.cancelled.add(operation)
        if operation in self.store.cancelled:
            return bytes([2, 0])
        return bytes([0, 0])

    def damage(self, p1: int, reader: Reader) -> bytes:
        read_filter(p1, reader)
        reader.end()
        # Nothing in memory is ever damaged.
        return bytes([0])

    def confirm(self, p1: int, reader: Reader) -> bytes:
        operation = self.read_operation(reader)
        rights_id = reader.text()
        reader.end()
        items = self.store.rights(rights_id)
        locked = [item for item in items if item.hold == Hold(codes.LOCKED, operation)]
        data = locked[0].esf.encode() if locked else moved(self.store.moving_rights(rights_id, operation))
        issuer = items[0].issuer
        digest = hashlib.sha1(data + issuer).digest()
        return digest + bytes([bool(issuer)]) + issuer

    # Rights arrive and are removed

    def install(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        return self.admit(p1, reader, self.refuse_return)

    def move_in(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        return self.admit(p1, reader, self.check_return)

    def refuse_return(self, departed: list[Esf], esfs: list[Esf]) -> None:
        raise Refusal(codes.HELD_BEFORE)

    def check_return(self, departed: list[Esf], esfs: list[Esf]) -> None:
        if len(esfs) != len(departed):
            raise Refusal(codes.HELD_BEFORE)
        for old, new in zip(departed, esfs, strict=True):
            check_successor(old, new)

    def admit(self, p1: int, reader: Reader, on_return: Callable[[list[Esf], list[Esf]], None]) -> Answer:
        issuer = reader.take(20) if p1 & WITH_ISSUER else b""
        data = reader.rest()
        esfs = read_esfs(data)
        if len(esfs) > LARGEST_COUNT:
            raise Malformed("there are too many ESFs")
        if len({esf.rights_id for esf in esfs}) != 1:
            raise Malformed("the ESFs are not those of one rights id")
        if any(esf.rights_type for esf in esfs):
            raise Refusal(codes.DOMAIN_RIGHTS)
        rights_id = esfs[0].rights_id
        items = self.store.find(rights_id)
        if items:
            self.check_unchanged(items, data)
        else:
            has_been_here = rights_id in self.store.departed
            if has_been_here:
                on_return(self.store.departed[rights_id], esfs)
            if self.store.used() + len(data) > CAPACITY:
                raise Refusal(codes.FULL)
            # Rights stay stateful when their permissions are dropped.
            is_stateful = has_been_here or has_state(esfs)
            items = [self.store.add(esf, p1 & VERIFIED, issuer, is_stateful) for esf in esfs]
        answer = number(len(items), 1) + b"".join(number(item.handle, 4) for item in items)
        return lambda: answer

    def check_unchanged(self, items: list[Item], data: bytes) -> None:
        if items[0].is_stateful:
            raise Refusal(codes.ALREADY_HELD)
        if encode_all([item.esf for item in items]) != data:
            raise Refusal(codes.ALREADY_HELD)

    def install_several(self, reader: Reader) -> bytes:
        parts = [reader.sized(4) for _ in range(reader.number(1))]
        reader.end()
        # An install only adds to these two.
        items = self.store.items.copy()
        done = self.store.done.copy()
        try:
            return self.install_parts(parts)
        except (Refusal, Malformed):
            self.store.items = items
            self.store.done = done
            raise

    def install_parts(self, parts: list[bytes]) -> bytes:
        if not parts:
            raise Malformed("there is no install")
        count = 0
        handles = b""
        for part in parts:
            reader = Reader(part)
            p1 = reader.number(1)
            if p1 >= SEVERAL:
                raise Refusal(codes.WRONG_PARAMETERS)
            answer = self.change(Command(codes.INSTALL, reader.rest(), p1))
            count += answer[0]
            handles += answer[1:]
        if count > LARGEST_COUNT:
            raise Malformed("there are too many ESFs")
        return number(count, 1) + handles

    def remove(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        rights_id = reader.text()
        reader.end()
        items = self.store.free_rights(rights_id)
        self.store.delete(items, may_return=[])
        return nothing

    # Uses

    def lock(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        handle = reader.number(4)
        reader.end()
        item = self.store.item(handle)
        item.require_free()
        item.hold = Hold(codes.LOCKED, operation)
        return lambda: self.locked(handle, operation).esf.encode()

    def locked(self, handle: int, lock: Operation) -> Item:
        item = self.store.item(handle)
        item.require_hold(Hold(codes.LOCKED, lock))
        return item

    def update(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        handle = reader.number(4)
        lock = self.read_operation(reader)
        esfs = read_esfs(reader.rest())
        if len(esfs) != 1:
            raise Malformed("an update has one ESF")
        item = self.locked(handle, lock)
        check_successor(item.esf, esfs[0])
        check_keys(item.esf, esfs[0])
        item.esf.permissions = esfs[0].permissions
        if p1:
            item.hold = None
        return nothing

    def release(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        handle = reader.number(4)
        lock = self.read_operation(reader)
        reader.end()
        item = self.locked(handle, lock)
        item.hold = None
        return nothing

    def consume(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        handle = reader.number(4)
        action = reader.number(1)
        now = reader.time()
        seconds = reader.number(4)
        content = reader.text()
        identities = read_texts(reader)
        systems = read_texts(reader)
        reader.end()
        if action not in ACTIONS.values():
            raise Malformed("there is no such action")
        if not FIRST_TIME <= now <= LAST_TIME:
            raise Malformed("the time is out of range")
        item = self.store.item(handle)
        item.require_free()
        rules = CardRules(now, identities, systems)
        allowance = rules.consume(item.esf, Use(content, action, seconds))

        def answer() -> bytes:
            esf = self.store.item(handle).esf
            asset = rules.asset(esf, content)
            return number(asset.bits, 1) + asset.key + number(allowance, 8) + without_keys(esf)

        return answer

    # Moves to the device

    def move_out(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        rights_id = reader.text()
        reader.end()
        for item in self.store.free_rights(rights_id):
            item.hold = Hold(codes.MOVING, operation)
        return lambda: moved(self.store.moving_rights(rights_id, operation))

    def read_move(self, reader: Reader) -> list[Item]:
        move = self.read_operation(reader)
        rights_id = reader.text()
        reader.end()
        return self.store.moving_rights(rights_id, move)

    def move_commit(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        items = self.read_move(reader)
        self.store.delete(items, may_return=[item.esf for item in items])
        return nothing

    def move_abort(self, operation: Operation, p1: int, reader: Reader) -> Answer:
        for item in self.read_move(reader):
            item.hold = None
        return nothing


QUERIES = {
    codes.IDENTIFY: Application.identify,
    codes.INFO: Application.info,
    codes.LIST: Application.page,
    codes.READ: Application.read,
    codes.OUTCOME: Application.outcome,
    codes.DAMAGE: Application.damage,
    codes.CONFIRM: Application.confirm,
}

CHANGES = {
    codes.INSTALL: Application.install,
    codes.REMOVE: Application.remove,
    codes.LOCK: Application.lock,
    codes.UPDATE: Application.update,
    codes.RELEASE: Application.release,
    codes.CONSUME: Application.consume,
    codes.MOVE_IN: Application.move_in,
    codes.MOVE_OUT: Application.move_out,
    codes.MOVE_COMMIT: Application.move_commit,
    codes.MOVE_ABORT: Application.move_abort,
}

LARGEST_P1 = dict.fromkeys([*QUERIES, *CHANGES], 0) | {
    codes.LIST: BY_RIGHTS,
    codes.OUTCOME: 1,
    codes.DAMAGE: BY_RIGHTS,
    codes.INSTALL: SEVERAL,
    codes.UPDATE: 1,
    codes.MOVE_IN: VERIFIED | WITH_ISSUER,
}
