import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run on every core.
os.environ.setdefault("SUPERSTABLE_JOBS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def no_layout(monkeypatch):
    """Figures are drawn once, with their axes left in place. For tests of what a page says."""
    monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda _: None)


_LEFT = pytest.StashKey[list]()
_ELSEWHERE = {"system": "need system packages", "slow": "are slow"}


def _failed_if_skipped(report):
    """A skipped test would pass in silence, so it fails."""
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
        vars(report).pop("wasxfail", None)  # With it, pytest would not count the failure.
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    def targets():
        return [next(filter(item.get_closest_marker, _ELSEWHERE), None) for item in items]

    before = targets()
    yield
    gc.freeze()  # The collector need not visit every imported library again and again.
    gc.set_threshold(50_000)  # Nor the results that tests share.
    config.stash[_LEFT] = [before.count(x) - targets().count(x) for x in _ELSEWHERE]
    # Under xdist only the workers collect, and only the controller prints.
    getattr(config, "workeroutput", {})["left"] = config.stash[_LEFT]


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    if left := getattr(node, "workeroutput", {}).get("left"):
        node.config.stash[_LEFT] = left


def pytest_terminal_summary(terminalreporter, config):
    for (marker, why), left in zip(_ELSEWHERE.items(), config.stash.get(_LEFT, []), strict=False):
        if left:
            line = f"Left out {left} tests that {why}; make test-{marker} runs them."
            terminalreporter.write_line(line)
