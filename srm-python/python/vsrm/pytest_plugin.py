"""The fixture `vsrm_card`, and the markers `vsrm` and `vsrm_every_cut`. It works with pytest 7.2 and later."""

import re
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import pytest

from vsrm import Card
from vsrm._every_cut import RUN, run_every_cut

_CARD = pytest.StashKey[Card]()


class UnfiredFaultWarning(UserWarning):
    """A test armed a tear or a fault that never fired, and so did not test what it meant to."""


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--vsrm-cut", metavar="CUT", help="run only this cut of each vsrm_every_cut test")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "vsrm(open=False, t0=False, capacity=None, flaw=None): the card of vsrm_card")
    config.addinivalue_line("markers", "vsrm_every_cut(bounce=False): run once for each cut of `with vsrm_card.cut():`")
    cut = config.getoption("--vsrm-cut")
    if cut is not None and not re.fullmatch(r"(before|after)-(apdu|write)-[1-9][0-9]*", cut):
        raise pytest.UsageError(f"--vsrm-cut: {cut!r} is not a cut such as after-write-1")


@pytest.fixture
def vsrm_card(request: pytest.FixtureRequest) -> Iterator[Card]:
    """A new secure card, served at its `socket`, with the credentials of a device that it trusts."""
    settings = {}
    for marker in reversed(list(request.node.iter_markers("vsrm"))):
        if marker.args:
            raise TypeError("the vsrm marker takes keywords only, such as open=True")
        settings.update(marker.kwargs)
    with Card(**settings) as card:
        if marker := request.node.get_closest_marker("vsrm_every_cut"):
            card._bounces = _bounces(*marker.args, **marker.kwargs)
            card._point = request.node.stash[RUN].point
        request.node.stash[_CARD] = card
        yield card
    for fault in card.unfired():
        warnings.warn(UnfiredFaultWarning(f"{fault} was armed, and never fired"), stacklevel=1)


def _bounces(*, bounce: bool = False) -> bool:
    return bounce


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: pytest.Item) -> None:
    """This follows a test that has passed. One that was never cut must not pass for one that was."""
    if item.get_closest_marker("vsrm_every_cut") is None or not isinstance(item, pytest.Function):
        return
    card = item.stash.get(_CARD, None)
    if card is None or card._counts is None or card._counts.apdus == 0:
        pytest.fail("vsrm_every_cut needs a `with vsrm_card.cut():` block that talks to the card", pytrace=False)
    if card._point is not None and not card._counts.torn:
        pytest.fail(f"the cut {card._point} was never reached: the test does not repeat itself", pytrace=False)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    card = item.stash.get(_CARD, None)
    if card is None or report.when != "call":
        return
    if RUN in item.stash:
        item.stash[RUN].cuts = card._cuts()
    if not report.failed:
        return
    try:
        report.sections.append(("vsrm exchanges", card.transcript() or "none"))
        report.sections.append(("vsrm findings", "\n".join(map(str, card.findings())) or "none"))
    except ValueError as closed:
        report.sections.append(("vsrm", str(closed)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
    if item.get_closest_marker("vsrm_every_cut") is None or RUN in item.stash or not isinstance(item, pytest.Function):
        return None
    run_every_cut(item, nextitem, item.config.getoption("--vsrm-cut"))
    return True
