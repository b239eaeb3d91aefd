"""Big-endian numbers and fields behind a length."""


class Malformed(Exception):
    """Bytes that do not follow their format."""


def number(value: int, size: int) -> bytes:
    return value.to_bytes(size, "big")


def sized(value: bytes, size: int = 2) -> bytes:
    return number(len(value), size) + value


def text(value: str, size: int = 2) -> bytes:
    return sized(value.encode(), size)


def time(seconds: int) -> bytes:
    return seconds.to_bytes(8, "big", signed=True)


class Reader:
    """Takes fields from the front of some bytes."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0

    def left(self) -> int:
        return len(self.data) - self.position

    def take(self, size: int) -> bytes:
        if size > self.left():
            raise Malformed("a field is cut short")
        start = self.position
        self.position += size
        return self.data[start : self.position]

    def rest(self) -> bytes:
        return self.take(self.left())

    def end(self) -> None:
        if self.left():
            raise Malformed("bytes follow the last field")

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size), "big")

    def time(self) -> int:
        return int.from_bytes(self.take(8), "big", signed=True)

    def sized(self, size: int = 2) -> bytes:
        return self.take(self.number(size))

    def text(self, size: int = 2) -> str:
        try:
            return self.sized(size).decode()
        except UnicodeDecodeError as error:
            raise Malformed("text is not UTF-8") from error
