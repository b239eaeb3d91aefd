"""The fixture `vsrm_card`, and the markers `vsrm` and `vsrm_every_cut`."""

from collections.abc import Generator, Iterator

import pytest
from _pytest.runner import runtestprotocol

from vsrm import Card

_CARD = pytest.StashKey[Card]()
_POINT = pytest.StashKey[str | None]()


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "vsrm(open=False, t0=False, capacity=None, flaw=None): the card of vsrm_card")
    config.addinivalue_line("markers", "vsrm_every_cut(bounce=False): run once for each cut of `with vsrm_card.cut():`")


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
            card._point = request.node.stash.get(_POINT, None)
        request.node.stash[_CARD] = card
        yield card


def _bounces(*, bounce: bool = False) -> bool:
    return bounce


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    """A test that was never cut must not pass for one that was."""
    yield
    if item.get_closest_marker("vsrm_every_cut") is None:
        return
    card = item.stash.get(_CARD, None)
    if card is None or card._counts is None or card._counts.apdus == 0:
        pytest.fail("vsrm_every_cut needs a `with vsrm_card.cut():` block that talks to the card", pytrace=False)
    if card._point is not None and not card._counts.torn:
        pytest.fail(f"the cut {card._point} was never reached: the test does not repeat itself", pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    card = item.stash.get(_CARD, None)
    if card is None or report.when != "call" or not report.failed:
        return report
    if card._point is not None:
        report.sections.append(("vsrm cut", f"The card lost power at {card._point}."))
    try:
        report.sections.append(("vsrm exchanges", card.transcript() or "none"))
        report.sections.append(("vsrm findings", "\n".join(map(str, card.findings())) or "none"))
    except ValueError as closed:
        report.sections.append(("vsrm", str(closed)))
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
    """The cut points are known only after a first run, so they cannot be parameters."""
    if item.get_closest_marker("vsrm_every_cut") is None:
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    reports = _run(item, nextitem, None)
    card = item.stash.get(_CARD, None)
    for point in _points(card) if card else []:
        if not all(report.passed for report in reports):
            break
        reports = _run(item, nextitem, point)
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True


def _run(item: pytest.Item, nextitem: pytest.Item | None, point: str | None) -> list[pytest.TestReport]:
    item.stash[_POINT] = point
    # Else the report would have the output of every run.
    item._report_sections.clear()
    return runtestprotocol(item, log=False, nextitem=nextitem)


def _points(card: Card) -> list[str]:
    counts = {"apdu": card._counts.apdus, "write": card._counts.writes} if card._counts else {}
    return [
        f"{side}-{kind}-{number}"
        for kind, count in counts.items()
        for number in range(1, count + 1)
        for side in ("before", "after")
    ]
