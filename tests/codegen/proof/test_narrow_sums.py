"""64-bit sums from 32-bit ones, on the cores that have no 64-bit product."""

import numpy as np
import pytest

from superstable.codegen import Options, render
from superstable.codegen.proof.kernel.narrow_sums import LOW_BITS, of_channel, operand_sizes
from superstable.codegen.structure.implementation import FEEDBACK
from superstable.firmware_sim.targets.costs import check_on_target
from superstable.frontend import generate

from shared_builds import shared_builds  # noqa: F401
from support import STRICT, cc, high_gain

TARGETS = ["cortex-m0plus", pytest.param("avr", marks=pytest.mark.system)]


def test_the_sums_are_exact_and_fit():
    result = generate(high_gain(None, 10))  # Its weights have all 31 bits.
    channel, found = result.implementation, result.certificate.ranges
    sizes, parts = operand_sizes(channel, found), set()
    for stage, sums in enumerate(of_channel(channel, found)):
        for signs in np.random.default_rng(0).choice([-1, 1], (32, len(sizes))).tolist():
            values = {
                x: sign * size - (sign > 0)
                for (x, size), sign in zip(sizes.items(), signs, strict=True)
            }
            total = 0
            for shift, weights in sums:
                products = []
                for (x, part), weight in weights.items():
                    high, low = divmod(values[x], 2**LOW_BITS)
                    products.append(weight * {"": values[x], "high": high, "low": low}[part])
                    parts.add(part)
                assert sum(map(abs, products)) < 2**31
                total += sum(products) << shift
            used = (x for x in values if stage or x != FEEDBACK)
            assert total == sum(channel.stored(stage, x) * values[x] for x in used)
    assert parts == {"", "high", "low"}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("gain", "split"), [pytest.param(4, False, marks=pytest.mark.slow), (10, True)]
)
def test_they_agree_with_the_reference_and_shorten_the_step(target, gain, split, tmp_path):
    result, costs = generate(high_gain(target, gain)), []
    for options in (Options(None, split), Options(target, split)):
        files = render(
            "heater", result.spec.model, result.implementation, result.certificate, options=options
        )
        check, cost = check_on_target(target, "heater", files, result.implementation)
        assert check.passed, check.detail
        costs.append(cost.instructions)
    assert "heater_add(" in files["heater.c"]
    assert costs[1] < 0.7 * costs[0]
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    cc(*STRICT, "-c", "heater.c", cwd=tmp_path)
