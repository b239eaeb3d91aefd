"""The referee's findings, and the suites of `vsrm check`."""

import json
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, Literal

from vsrm import _vsrm


@dataclass(frozen=True)
class Finding:
    """A broken rule, or advice."""

    rule: str
    advice: bool
    happened: str
    expected: str
    remedy: str
    exchanges: list[int]
    """Counted from 1."""

    def __str__(self) -> str:
        kind = "advice, " if self.advice else ""
        headline = f"{kind}{self.rule}: {self.happened} (exchanges {self.exchanges})"
        return f"{headline}\n  should: {self.expected}\n  fix:    {self.remedy}"


@dataclass(frozen=True)
class Case:
    """One case of a suite."""

    name: str
    outcome: Literal["passed", "failed", "skipped"]
    findings: list[Finding]
    skipped: str | None
    """Why it was skipped."""


@dataclass(frozen=True, repr=False)
class Verdict:
    """All the cases of a run. It is true if no rule was broken, so that it can be asserted."""

    cases: list[Case]

    @property
    def failed(self) -> list[Case]:
        """The cases in which a rule was broken."""
        return [case for case in self.cases if case.outcome == "failed"]

    def __bool__(self) -> bool:
        return not self.failed

    def __repr__(self) -> str:
        return f"<Verdict: {len(self.failed)} of {len(self.cases)} cases failed>"

    def __str__(self) -> str:
        return "\n".join([repr(self), *(f"{case.name}: {case.findings[0]}" for case in self.failed)])


def known_fields(kind: type[Any], values: dict[str, Any]) -> dict[str, Any]:
    return {field.name: values[field.name] for field in fields(kind)}


def findings_of(items: list[dict[str, Any]]) -> list[Finding]:
    return [Finding(**known_fields(Finding, item)) for item in items]


def _verdict(text: str) -> Verdict:
    cases = json.loads(text)
    return Verdict(
        [Case(case["name"], case["outcome"], findings_of(case["findings"]), case["skipped"]) for case in cases]
    )


def check_agent(
    command: str | Sequence[str | os.PathLike[str]],
    *,
    open: bool = False,
    cases: Sequence[str] = (),
    timeout: timedelta | None = None,
) -> Verdict:
    """Runs an agent through `vsrm check agent`. `command` is a line for the shell, or a list of words."""
    line = command if isinstance(command, str) else shlex.join(os.fspath(word) for word in command)
    return _verdict(_vsrm.check_agent(line, open, cases, timeout))


def check_card(
    address: str | os.PathLike[str], *, device: _vsrm.Device | None = None, cases: Sequence[str] = ()
) -> Verdict:
    """Runs the card at a socket through `vsrm check card`. A secure card needs a device that it trusts."""
    return _verdict(_vsrm.check_card(address, device, cases))


def check_trace(path: str | os.PathLike[str]) -> Verdict:
    """Referees a trace file."""
    return _verdict(_vsrm.check_trace(path))
