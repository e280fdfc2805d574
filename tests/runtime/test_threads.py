import subprocess
import sys
import threading

import pytest

from pyomo_pmp.runtime.threads import WORK_PER_THREAD, side_by_side, thread_count


@pytest.mark.parametrize(("wanted", "work", "count"), [(8, 1.9, 1), (8, 3, 3), (2, 50, 2), (1, 50, 1), (None, 50, 5)])
def test_threads_are_limited_by_the_user_and_by_the_work(wanted, work, count, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    assert thread_count(wanted, work * WORK_PER_THREAD) == count


def test_a_failure_is_raised_only_once_the_other_threads_have_stopped_writing():
    returned, finished = threading.Event(), []

    def work(part):
        if part == 0:
            raise ZeroDivisionError
        returned.wait(0.1)
        finished.append(part)

    with pytest.raises(ZeroDivisionError):
        side_by_side(work, [0, 1, 2])
    at_return = sorted(finished)
    returned.set()
    assert at_return == [1, 2]


def test_a_thread_that_outlives_the_main_one_can_still_share_out_work():
    code = """
import threading
def late():
    threading.main_thread().join()
    from pyomo_pmp.runtime.threads import side_by_side
    print(side_by_side(pow, [2, 3, 4], 2))
threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[4, 9, 16]\n"
