import signal

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

import pyomo_pmp as pmp
from pyomo_pmp.cli.main import main
from tests.support import ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are imported, so examples would depend on the tests' order.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A job that a shell starts in the background ignores Ctrl-C, and so do the processes that it starts."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_fallback(request, monkeypatch):
    """A test of our own methods must not pass on another solver's work."""
    if not request.node.get_closest_marker("fallback"):
        monkeypatch.setattr("pyomo_pmp.methods.dispatch._fallback", lambda problem, monitor, log, ours: ours)


@pytest.fixture(scope="session")
def demo():
    return pmp.read_dat(ROOT / "data/demo.dat")


@pytest.fixture(scope="session")
def history():
    return pmp.read_prices(ROOT / "data/prices.csv")


@pytest.fixture
def command(capsys):
    """Run the command line; return its exit code, output and error output."""

    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


@pytest.fixture
def read(tmp_path):
    def read_text(text, saved_as="utf-8", **options):
        (tmp_path / "p.csv").write_bytes(text if isinstance(text, bytes) else text.encode(saved_as))
        return pmp.read_prices(tmp_path / "p.csv", **options)

    return read_text
