#!/usr/bin/python3
"""A card that wraps the one that `vsrm serve` offers at INNER-SOCKET. cards.tsv lists the behaviours.

Usage: card.py BEHAVIOUR LISTEN-SOCKET INNER-SOCKET [HOME]

It prints `ready` once it listens. A secure behaviour needs HOME, whose authority certifies it.
"""

import socket
import sys
from contextlib import closing, suppress
from threading import Thread

from cards import right, wrong, wrong_apdus, wrong_secure
from cards.relay import Relay, Setting
from common.wire import Frames, Lost

BEHAVIOURS = right.BEHAVIOURS | wrong.BEHAVIOURS | wrong_apdus.BEHAVIOURS | wrong_secure.BEHAVIOURS


def serve(behaviour: type[Relay], setting: Setting, connection: socket.socket) -> None:
    # Either side may hang up at any time, and then so do we.
    with suppress(ConnectionError, Lost), closing(Frames(connection)) as frames, closing(behaviour(setting)) as card:
        while True:
            kind, body = frames.read()
            outcome, answer = card.request(kind, body)
            frames.write(outcome, answer)


def main() -> int:
    if len(sys.argv) not in (4, 5) or sys.argv[1] not in BEHAVIOURS:
        print(__doc__, file=sys.stderr)
        return 2
    name, address, *places = sys.argv[1:]
    setting = Setting(*places)
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(address)
    listener.listen()
    print("ready", flush=True)
    while True:
        connection, _ = listener.accept()
        Thread(target=serve, args=(BEHAVIOURS[name], setting, connection), daemon=True).start()


if __name__ == "__main__":
    sys.exit(main())
