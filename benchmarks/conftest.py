"""Timing that is fair on a noisy machine, and the tables that `make bench` prints."""

import time
import warnings
from collections import defaultdict

import pytest

import cbma

TABLES = defaultdict(list)


class Race:
    """Times contenders in turn, so that a slow spell hits them all, and keeps each one's best."""

    def __init__(self, benchmark):
        self.benchmark = benchmark

    def __call__(self, contenders, rounds=5):
        """pytest-benchmark records the first contender; the others run between its rounds."""
        (first, leader), *others = contenders.items()
        best = dict.fromkeys(contenders, float("inf"))

        def run_others():
            for name, run in others:
                settle()
                start = time.perf_counter()
                run()
                best[name] = min(best[name], time.perf_counter() - start)
            settle()

        self.benchmark.pedantic(leader, setup=run_others, rounds=rounds)
        best[first] = self.benchmark.stats.stats.min
        self.benchmark.extra_info["best_seconds"] = best
        return best


def settle():
    """Lets the last contender's threads stop spinning."""
    time.sleep(0.15)


@pytest.fixture
def race(benchmark):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cbma.CBMAWarning)
        yield Race(benchmark)


@pytest.fixture
def report():
    return lambda table, row: TABLES[table].append(row)


def pytest_terminal_summary(terminalreporter):
    for title, rows in TABLES.items():
        terminalreporter.section(title)
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines = [columns, ["---"] * len(columns), *([r.get(c, "") for c in columns] for r in rows)]
        for line in lines:
            terminalreporter.line("| " + " | ".join(map(str, line)) + " |")
