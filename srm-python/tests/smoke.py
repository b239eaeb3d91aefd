"""A quick look at the package that needs no pytest. `tests/run --quick` runs it."""

import vsrm

with vsrm.Card(open=True) as card:
    card.place(vsrm.issue("cid:song", count=2))
    card.agent().consume("cid:song")
    assert card.holdings()[0].esf.uses_left == 1
    card.fault(drop=True, command="consume")
    assert len(card.unfired()) == 1
print("the Python package works")
