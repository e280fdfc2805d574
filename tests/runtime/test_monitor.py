import signal

import pytest

from pyomo_pmp.basics.options import Options
from pyomo_pmp.runtime.monitor import Monitor


def test_the_first_ctrl_c_ends_the_iterations_and_the_second_raises():
    monitor = Monitor(Options())
    with monitor.catching_interrupts():
        handle = signal.getsignal(signal.SIGINT)
        assert handle is not signal.default_int_handler and monitor.limit() is None
        handle(signal.SIGINT, None)
        assert monitor.limit() == "interrupted"
        with pytest.raises(KeyboardInterrupt):
            handle(signal.SIGINT, None)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
