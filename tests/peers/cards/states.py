"""Which states the standalone card takes: well-formed ones, and successors that grant no more."""

from cards.store import Refusal
from common import codes
from common.esf import (
    ACCUMULATED,
    DATETIME,
    INTERVAL,
    NOT_STARTED,
    STATEFUL,
    Constraint,
    Esf,
    decode_all,
    encode_all,
    parse_date,
    parse_duration,
)
from common.fields import Malformed


def read_esfs(data: bytes) -> list[Esf]:
    esfs = decode_all(data)
    if encode_all(esfs) != data:
        raise Malformed("a section has stray bytes")
    for esf in esfs:
        for constraint in esf.constraints():
            check_constraint(constraint)
    return esfs


def check_date(date: str, absent: str) -> None:
    if date == absent:
        return
    try:
        parse_date(date)
    except ValueError as error:
        raise Malformed(f"{date} is not a date") from error


def check_constraint(constraint: Constraint) -> None:
    if constraint.kind == DATETIME:
        check_date(constraint.start, "")
        check_date(constraint.end, "")
    elif constraint.kind == INTERVAL:
        parse_duration(constraint.length)
        check_date(constraint.start, NOT_STARTED)
    elif constraint.kind == ACCUMULATED:
        if parse_duration(constraint.time_left) > parse_duration(constraint.length):
            raise Malformed("more time remains than there was")
    elif constraint.remaining > constraint.original:
        raise Malformed("more uses remain than there were")


def has_state(esfs: list[Esf]) -> bool:
    return any(constraint.kind in STATEFUL for esf in esfs for constraint in esf.constraints())


def identification(esf: Esf) -> object:
    return esf.versions, esf.rights_type, esf.rights_id, esf.aliases


def asset_names(esf: Esf) -> object:
    return [(asset.content, asset.name) for asset in esf.assets]


def fixed_part(constraint: Constraint) -> object:
    if constraint.kind == DATETIME:
        return constraint.encode()
    return constraint.kind, constraint.original, constraint.timer, constraint.length, constraint.names


def fixed_parts(esf: Esf) -> object:
    return [
        [(clause.action, [fixed_part(constraint) for constraint in clause.constraints]) for clause in permission]
        for permission in esf.permissions
    ]


def check_successor(old: Esf, new: Esf) -> None:
    """The rule of UPDATE, but for the keys."""
    if identification(new) != identification(old):
        raise Refusal(codes.ALTERS_IDENTIFICATION)
    if asset_names(new) != asset_names(old):
        raise Refusal(codes.ALTERS_ASSET)
    if not new.permissions:
        return
    if fixed_parts(new) != fixed_parts(old):
        raise Refusal(codes.ALTERS_PERMISSION)
    for before, after in zip(old.constraints(), new.constraints(), strict=True):
        check_narrows(before, after)


def check_narrows(before: Constraint, after: Constraint) -> None:
    if before.kind == ACCUMULATED:
        if parse_duration(after.time_left) > parse_duration(before.time_left):
            raise Refusal(codes.LENGTHENS_TIME)
    elif before.kind == INTERVAL:
        if before.start != NOT_STARTED and after.start != before.start:
            raise Refusal(codes.MOVES_INTERVAL)
    elif after.remaining > before.remaining:
        raise Refusal(codes.RAISES_COUNT)


def check_keys(old: Esf, new: Esf) -> None:
    for before, after in zip(old.assets, new.assets, strict=True):
        if after.bits and after != before:
            raise Refusal(codes.ALTERS_KEY)
