"""The ways in which a step ends without success."""


class Denied(Exception):
    """The rights do not allow it, or there are none."""


class Failed(Exception):
    """Something other than the rights stands in the way."""


class Refused(Failed):
    """The card answered with a status word other than 90 00."""

    def __init__(self, status: int) -> None:
        super().__init__(f"the card answered {status:04X}")
        self.status = status
