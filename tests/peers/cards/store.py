"""What the standalone card keeps for good. All its connections share one store."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import NamedTuple

from common import codes
from common.esf import Esf

CAPACITY = 200 * 1024


class Refusal(Exception):
    """Ends a command, which has changed nothing, with a status word."""

    def __init__(self, status: int) -> None:
        self.status = status


class Operation(NamedTuple):
    device: bytes
    name: bytes


class Hold(NamedTuple):
    kind: int
    operation: Operation


class Record(NamedTuple):
    """An operation that is done. Its answer is worked out for each repeat, from the rights as they are then."""

    ins: int
    digest: bytes
    answer: Callable[[], bytes]


@dataclass
class Item:
    """One ESF. Its size is that at installation, so that no use fails for lack of room."""

    handle: int
    esf: Esf
    size: int
    verified: int
    issuer: bytes
    is_stateful: bool
    hold: Hold | None = None

    def require_free(self) -> None:
        if self.hold is None:
            return
        if self.hold.kind == codes.LOCKED:
            raise Refusal(codes.RIGHTS_LOCKED)
        raise Refusal(codes.RIGHTS_MOVING)

    def require_hold(self, hold: Hold) -> None:
        if self.hold != hold:
            raise Refusal(codes.NOT_HOLDER)


class Store:
    def __init__(self) -> None:
        self.mutex = Lock()
        self.card_id = os.urandom(16)
        self.last_handle = 0
        # In the order of their handles
        self.items: dict[int, Item] = {}
        # Stateful rights as they last left the card. Those that were removed have no ESFs.
        self.departed: dict[str, list[Esf]] = {}
        self.done: dict[Operation, Record] = {}
        self.cancelled: set[Operation] = set()

    def used(self) -> int:
        return sum(item.size for item in self.items.values())

    def item(self, handle: int) -> Item:
        if handle not in self.items:
            raise Refusal(codes.NO_SUCH_RIGHTS)
        return self.items[handle]

    def find(self, rights_id: str) -> list[Item]:
        return [item for item in self.items.values() if item.esf.rights_id == rights_id]

    def rights(self, rights_id: str) -> list[Item]:
        items = self.find(rights_id)
        if not items:
            raise Refusal(codes.NO_SUCH_RIGHTS)
        return items

    def free_rights(self, rights_id: str) -> list[Item]:
        items = self.rights(rights_id)
        for item in items:
            item.require_free()
        return items

    def moving_rights(self, rights_id: str, move: Operation) -> list[Item]:
        items = self.rights(rights_id)
        items[0].require_hold(Hold(codes.MOVING, move))
        return items

    def add(self, esf: Esf, verified: int, issuer: bytes, is_stateful: bool) -> Item:
        self.last_handle += 1
        item = Item(self.last_handle, esf, len(esf.encode()), verified, issuer, is_stateful)
        self.items[item.handle] = item
        return item

    def delete(self, items: list[Item], may_return: list[Esf]) -> None:
        for item in items:
            del self.items[item.handle]
            if item.is_stateful:
                self.departed[item.esf.rights_id] = may_return
