"""Timing contenders against each other, and laying out what is found."""

import os
import statistics
import subprocess
import sys
import time

CORES = 2


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(contenders, rounds=5):
    """Each contender's median time over interleaved rounds, after one call to warm it up."""
    calls = {name: 1 + int(0.02 / seconds(function)) for name, function in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            times[name].append(sum(seconds(function) for _ in range(calls[name])) / calls[name])
    return {name: statistics.median(each) for name, each in times.items()}


def require(condition, contender):
    if not condition:
        raise SystemExit(f"{contender} gave a wrong answer")


def duration(time):
    unit, size = next(
        (x for x in [("s", 1), ("ms", 1e-3), ("µs", 1e-6)] if time >= x[1]), ("ns", 1e-9)
    )
    return f"{number(time / size)} {unit}"


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(value):
    return f"{number(value)}×"


def table(head, rows):
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [head, ["---"] * len(head), *rows]
    )


def in_new_process(code, **variables):
    """What the code prints."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), **variables}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment, check=True, stdout=subprocess.PIPE, encoding="utf-8"
    ).stdout


def comparison(rows):
    """The table for rows of (work, our time, peer, its time)."""
    cells = [
        [work, duration(own), peer, duration(its), ratio(its / own)]
        for work, own, peer, its in rows
    ]
    return table(["work", "magnusgen", "peer", "its time", "ratio"], cells)
