"""The lowest layer of a wrapper: frames.

Each connection has its own object. What a card keeps for good is therefore in class variables.
"""

from typing import NamedTuple

from common.wire import Link


class Setting(NamedTuple):
    inner: str
    home: str = ""


class Relay:
    """Passes each frame on as it is."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.link = Link(setting.inner)

    def close(self) -> None:
        self.link.frames.close()

    def request(self, kind: int, body: bytes) -> tuple[int, bytes]:
        return self.link.relay(kind, body)
