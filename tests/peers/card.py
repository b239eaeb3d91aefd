#!/usr/bin/python3
"""A card of its own, or one that wraps the card that `vsrm serve` offers at INNER-SOCKET.

Usage: card.py standalone LISTEN-SOCKET
       card.py BEHAVIOUR LISTEN-SOCKET INNER-SOCKET [HOME]

cards.tsv lists the behaviours.
It prints `ready` once it listens. A secure behaviour needs HOME, whose authority certifies it.
"""

import socket
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from threading import Thread

from cards import right, wrong, wrong_apdus, wrong_secure
from cards.relay import Relay, Setting
from cards.standalone import Standalone
from cards.store import Store
from common.wire import Frames, Lost

BEHAVIOURS = right.BEHAVIOURS | wrong.BEHAVIOURS | wrong_apdus.BEHAVIOURS | wrong_secure.BEHAVIOURS


def converse(frames: Frames, card: Relay | Standalone) -> None:
    while True:
        kind, body = frames.read()
        outcome, answer = card.request(kind, body)
        frames.write(outcome, answer)


def serve_wrapper(behaviour: type[Relay], setting: Setting, connection: socket.socket) -> None:
    # Either side may hang up at any time, and then so do we.
    with suppress(ConnectionError, Lost), closing(Frames(connection)) as frames, closing(behaviour(setting)) as card:
        converse(frames, card)


def serve_standalone(store: Store, connection: socket.socket) -> None:
    with suppress(ConnectionError), closing(Frames(connection)) as frames:
        converse(frames, Standalone(store))


def listen(address: str, serve: Callable[[socket.socket], None]) -> None:
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(address)
    listener.listen()
    print("ready", flush=True)
    while True:
        connection, _ = listener.accept()
        Thread(target=serve, args=(connection,), daemon=True).start()


def main() -> int:
    match sys.argv[1:]:
        case ["standalone", address]:
            listen(address, partial(serve_standalone, Store()))
        case [name, address, *places] if name in BEHAVIOURS and len(places) in (1, 2):
            listen(address, partial(serve_wrapper, BEHAVIOURS[name], Setting(*places)))
    print(__doc__, file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
