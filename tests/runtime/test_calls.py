import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pyomo_pmp.runtime import threads
from pyomo_pmp.runtime.calls import deferred
from pyomo_pmp.runtime.threads import make_side_by_side
from tests.support import ROOT


@deferred
def append_digit(numbers, ends, digit):
    total = 0.0
    for k in range(ends[0], ends[1]):
        numbers[k] = 10 * numbers[k] + digit
        total += numbers[k]
    return total, float(digit)


def written_by(count, length=5):
    numbers = np.zeros(count * length)
    calls = [[append_digit(numbers, (k * length, (k + 1) * length), d) for d in (k + 1, 7, 8)] for k in range(count)]
    assert not numbers.any()
    make_side_by_side(calls)
    return numbers[::length].tolist(), [own[-1].results.tolist() for own in calls]


@pytest.mark.parametrize("pause", [0, 0.05], ids=["spinning", "asleep"])
def test_each_call_is_made_once_and_in_its_threads_order(pause):
    for _ in range(3):
        time.sleep(pause)
        assert written_by(3) == ([178, 278, 378], [[890, 8], [1390, 8], [1890, 8]])


def test_calls_are_made_even_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", lambda _: threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert written_by(3)[0] == [178, 278, 378]


def test_calls_that_a_thread_never_takes_are_made_by_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "_pool", lambda _: threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", lambda _: None)
    assert written_by(3)[0] == [178, 278, 378]


def test_solves_in_several_threads_share_the_pool():
    def work(_):
        return written_by(2, 2000)[0], threads.side_by_side(pow, [2, 3], 2)

    with ThreadPoolExecutor(4) as users:
        assert list(users.map(work, range(400))) == [([178, 278], [4, 9])] * 400


def test_an_index_out_of_bounds_is_reported_when_bounds_are_checked(tmp_path):
    code = f"from {__name__} import *; make_side_by_side([[], [append_digit(np.zeros(3), (0, 4), 1)]])"
    setting = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=setting, capture_output=True, text=True, cwd=ROOT)
    assert run.stderr.endswith("IndexError: a kernel's index is out of bounds\n")
