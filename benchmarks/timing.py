"""Timing contenders in turns, each in a process of its own."""

import gc
import multiprocessing
import os
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median, quantiles


class Round:
    """What a contender gets: an empty folder, and a clock for each phase."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.seconds = {}

    @contextmanager
    def time(self, phase):
        gc.collect()
        os.sync()  # so that nobody pays for what another left unwritten
        start = time.perf_counter()
        yield
        self.seconds[phase] = time.perf_counter() - start


def worker():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def play(contender):
    with tempfile.TemporaryDirectory(prefix="labox-bench-") as folder:
        round_ = Round(folder)
        contender(round_)
        return round_.seconds


def race(contenders, rounds):
    """Return seconds by phase and by contender. A first round warms up, and does not count.

    Separate processes keep one library's global event listeners from slowing down another.
    """
    times = defaultdict(lambda: defaultdict(list))
    names = list(contenders)
    with ExitStack() as stack:
        workers = {name: stack.enter_context(worker()) for name in names}
        for number in range(rounds + 1):
            shift = number % len(names)
            for name in names[shift:] + names[:shift]:
                for phase, seconds in workers[name].submit(play, contenders[name]).result().items():
                    times[phase][name] += [seconds] * bool(number)
    return times


def summary(seconds):
    """The median, and half the interquartile range."""
    low, middle, high = quantiles(seconds, method="inclusive")
    digits = 1 if middle < 0.1 else 0
    return f"{middle * 1000:,.{digits}f} ± {(high - low) * 500:.{digits}f}"


@dataclass
class Comparison:
    """Our times beside those of others. The target is a ratio to the fastest of `rivals`."""

    work: str
    times: dict
    target: float
    ours: str = "labox-orm"
    rivals: tuple = ()

    @property
    def rival(self):
        rivals = self.rivals or [name for name in self.times if name != self.ours]
        return min(rivals, key=lambda name: median(self.times[name]))

    @property
    def ratio(self):
        return median(self.times[self.ours]) / median(self.times[self.rival])

    @property
    def met(self):
        return self.ratio <= self.target


@dataclass
class Figure:
    """A measured value that is not a race, with its upper limit if it has one."""

    work: str
    value: float
    unit: str
    target: float | None = None

    @property
    def met(self):
        return self.target is None or self.value <= self.target
