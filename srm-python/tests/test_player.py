import io
import os
import sqlite3
import threading
from datetime import datetime, timedelta, timezone

import pytest

import vsrm

SONG = "cid:song"
KEY = bytes(range(16))
START = datetime(2030, 1, 1, tzinfo=timezone.utc)
SECOND = timedelta(seconds=1)
FILE = vsrm.pack(b"0123456789", SONG, KEY)


def test_a_check_gives_values_also_during_a_use(vsrm_card):
    agent = vsrm_card.agent(at=START)
    assert agent.check(SONG).refusal == "no-rights"
    (installed,) = agent.install(vsrm.issue(SONG, id="r", key=KEY, count=2, accumulated=9 * SECOND, end=START + SECOND))
    assert (installed.id, installed.warnings) == ("r", [])
    with agent.use(SONG):
        found = agent.check(vsrm.Media(FILE))
        assert (bool(found), found.locked, found.rights_id, found.place) == (True, True, "r", "card")
        assert (found.limits.uses_left, found.limits.time_left, found.limits.end) == (1, 9 * SECOND, START + SECOND)
    agent.advance(2 * SECOND)
    with pytest.raises(vsrm.Denied) as denied:
        agent.consume(SONG)
    assert denied.value.reason == agent.check(SONG).refusal == "expired"
    assert agent.holdings()[0].esf.limits()[0].uses_left == 1


@pytest.mark.parametrize("source", [bytes, io.BytesIO])
def test_content_comes_from_memory_or_a_file_object_and_seeks(vsrm_card, source):
    media = vsrm.Media(source(FILE))
    assert (media.content_id, media.length, media.title, media.needs_rights) == (SONG, 10, None, True)
    assert media.decrypt(KEY).read() == b"0123456789"
    agent = vsrm_card.agent()
    agent.install(vsrm.issue(SONG, key=KEY, actions=["display"]))
    with agent.play(media, None) as use:
        assert (use.action, use.length, use.seek(-3, os.SEEK_END), use.read(2), use.tell()) == (
            "display",
            10,
            7,
            b"78",
            9,
        )


def test_a_pulled_card_is_a_state_and_costs_no_time(vsrm_card):
    agent = vsrm_card.agent(at=START)
    agent.install(vsrm.issue(SONG, key=KEY, accumulated=60 * SECOND))
    use = agent.play(FILE)
    agent.advance(5 * SECOND)
    vsrm_card.eject()
    with pytest.raises(vsrm.Unreachable):
        use.read()
    agent.advance(500 * SECOND)
    assert (use.status.state, use.status.stop, agent.card_state()) == ("waiting", "card-absent", "card-absent")
    with pytest.raises(vsrm.Unreachable):
        use.finish()
    assert use.finish().rendered == 5 * SECOND
    assert [step.step for step in vsrm_card.device.unfinished()] == ["use"]
    assert agent.holdings() == []
    vsrm_card.insert()
    assert agent.holdings()[0].esf.time_left == 55 * SECOND
    agent.disconnect()
    assert agent.card_state() == "not-connected"


def test_a_wait_times_out_or_is_cancelled(vsrm_card):
    patient = vsrm_card.agent()
    hasty = vsrm.Agent(vsrm_card.device, timeout=2 * SECOND)
    hasty.connect(vsrm_card.socket)
    vsrm_card.fault(delay=600 * SECOND, command="list")
    returned = threading.Event()

    def cancel():
        while not returned.wait(0.01):
            patient.cancel()

    threading.Thread(target=cancel).start()
    try:
        with pytest.raises(vsrm.Cancelled):
            patient.consume(SONG)
    finally:
        returned.set()
    assert hasty.check(SONG).refusal == "timed-out"


def test_a_second_sqlite_loses_no_charge(vsrm_card, tmp_path):
    path = tmp_path / "device.db"
    agent = vsrm.Agent(vsrm.Device.create(vsrm_card.key_file, vsrm_card.cert_file, vsrm_card.anchor_file, path=path))
    agent.install(vsrm.issue(SONG, count=5), "device")
    other = sqlite3.connect(path)
    other.execute("SELECT * FROM sqlite_master").fetchall()
    other.close()
    agent.consume(SONG)
    reader = sqlite3.connect(path)
    assert '"remaining":4' in reader.execute("SELECT held FROM objects").fetchone()[0]
    reader.close()


def test_a_device_can_refuse_unverified_rights(vsrm_card):
    agent = vsrm_card.agent()
    vsrm_card.device.configure(refuse_unverified=True)
    with pytest.raises(vsrm.BadInput) as refused:
        agent.install(vsrm.issue(SONG))
    assert refused.value.reason == "unverified"
