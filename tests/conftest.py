import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests already run on every core.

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A skipped test would pass in silence, so it fails."""
    report = yield
    if report.skipped:
        report.outcome = "failed"
    return report
