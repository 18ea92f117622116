import subprocess
import sys
import threading

from labox_orm import StorableStream


def test_leaving_a_loop_over_an_async_source_closes_it_without_reading_ahead():
    produced, closed = [], threading.Event()

    async def source():
        try:
            for number in range(9):
                produced.append(number)
                yield number
        finally:
            closed.set()

    values = iter(StorableStream(source()).value_stream)
    assert next(values) == 0
    values.close()
    assert closed.wait(10)
    assert produced == [0]


def test_an_async_source_needs_no_aclose():
    class Countdown:
        left = 2

        def __aiter__(self):
            return self

        async def __anext__(self):
            if not self.left:
                raise StopAsyncIteration
            self.left -= 1
            return self.left

    assert list(StorableStream(Countdown()).value_stream) == [1, 0]


def test_parallel_work_still_runs_and_fails_in_an_exit_hook():
    script = """
import atexit
from labox_orm.core import parallel_map

@atexit.register
def at_exit():
    try:
        for result in parallel_map(lambda number: 6 // number, [2, 3, 0]):
            print(result)
    except ZeroDivisionError:
        print("failed")
"""
    shown = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert shown.split() == ["3", "2", "failed"]
