"""Specs at the ends of what is accepted."""

import pytest

from superstable.designer.errors import InputError
from superstable.frontend import Spec, build, design

from support import ROOT, failed

LAG = {"name": "lag", "sample_time": 1.0, "plant": {"tf": "2/(10*s + 1)"}}


@pytest.mark.slow
def test_a_loop_that_settles_in_tens_of_millions_of_samples_is_proved():
    result = build(ROOT / "benchmarks/jobs/fast_sampling.toml")
    assert (result.verdict, failed(result)) == ("proved", set())
    assert result.manifest["recovery"]["proved"]


@pytest.mark.slow
def test_the_search_stops_at_the_order_that_gains_no_more():
    result = design(Spec.from_dict(LAG | {"design": {"order": 200}}))
    assert result.passed
    assert result.controller.order <= 24
    assert any("the search stopped at order" in text for text in result.manifest["warnings"])


def test_a_dead_time_that_shaped_would_not_finish_is_refused():
    with pytest.raises(InputError, match=r"plant\.delay: is 19990 samples.*Sample more slowly"):
        design(Spec.from_dict(LAG | {"plant": LAG["plant"] | {"delay": 19_990.0}}))
