"""The device's rights and its open operations, in one file so that both change in one write."""

import json
import os
from typing import Literal, TypedDict

Kind = Literal["lock", "take", "stored", "give"]


class Rights(TypedDict):
    """The ESFs of one rights id. Bytes are in hex."""

    esfs: str
    verified: int
    issuer: str
    enabled: bool


class Note(TypedDict):
    """An operation that recovery must settle. A take becomes `stored` once the device has the rights."""

    kind: Kind
    card: str
    rights_id: str
    handle: int


class Journal:
    def __init__(self, folder: str) -> None:
        self.path = os.path.join(folder, "journal.json")
        self.rights: dict[str, Rights] = {}
        self.notes: dict[str, Note] = {}
        if os.path.exists(self.path):
            with open(self.path) as file:
                self.rights, self.notes = json.load(file)

    def save(self) -> None:
        # A rename is enough to outlast a kill, and no case cuts the device's own power.
        draft = self.path + ".new"
        with open(draft, "w") as file:
            json.dump([self.rights, self.notes], file)
        os.replace(draft, self.path)

    def note(self, operation: bytes, note: Note) -> None:
        """Saves the note together with any change to the rights."""
        self.notes[operation.hex()] = note
        self.save()

    def close(self, operation: bytes) -> None:
        """Drops the note, and saves that together with any change to the rights."""
        self.notes.pop(operation.hex(), None)
        self.save()

    def open_notes(self) -> list[tuple[bytes, Note]]:
        return [(bytes.fromhex(operation), note) for operation, note in self.notes.items()]
