"""For each line of input, prints the seconds that one use takes, over 50 ms of them."""

import sys
from time import perf_counter

import vsrm

agent = vsrm.Agent(vsrm.Device("devices/default.db"))
agent.connect("vsrm.sock")
for _ in sys.stdin:
    started = perf_counter()
    calls = 0
    while perf_counter() - started < 0.05:
        agent.consume("cid:a")
        calls += 1
    print((perf_counter() - started) / calls, flush=True)
