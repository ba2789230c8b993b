"""The sets of the envelopes carry their own round-off, which is too small for a run to show.

Each result is compared with the same operation in exact fractions.
"""

from fractions import Fraction

import numpy as np
import pytest

from superstable.codegen.proof.kernel.sets.interval_matrices import IntervalMatrix
from superstable.codegen.proof.kernel.sets.tubes import Filter, Tube
from superstable.codegen.proof.kernel.sets.zonotopes import Zonotope
from superstable.designer import Poly
from superstable.designer.polynomials.response_bounds import invert

exactly = np.vectorize(Fraction, otypes=[object])


def doubles(*shape):
    """Two arrays whose sums and products are not doubles."""
    random = np.random.default_rng(0)
    return random.normal(size=(2, *shape)) * 10.0 ** random.integers(-3, 3, (2, *shape))


def holds(tube, values):
    return ((exactly(tube.low) <= values) & (values <= exactly(tube.high))).all()


def matrix_holds(matrix, values):
    return (abs(values - exactly(matrix.mid)) <= exactly(matrix.radius)).all()


def zonotope_holds(zonotope, values):
    """Whether its error covers the distance from exact values, for any symbols and parameters."""
    return (
        abs(values - exactly(zonotope.values)).sum(axis=(0, 2)) <= exactly(zonotope.error)
    ).all()


def test_a_tube_covers_the_round_off_of_its_ends():
    centre, radius = doubles(50)
    tube = Tube.around(centre, abs(radius))
    assert holds(tube, exactly(centre) + exactly(radius))
    assert holds(tube, exactly(centre) - exactly(radius))


def test_a_sum_of_tubes_covers_its_round_off():
    x, y = doubles(50)
    assert holds(Tube(x, x) + Tube(y, y), exactly(x) + exactly(y))


def test_a_kernel_covers_the_tail_that_it_drops():
    """The step response of 1/(1 − 0.9q) tends to 10."""
    kernel = Filter.of(invert(Poly([1, -0.9])).impulse(Poly([1])))
    found = Tube.around(1.0).through(kernel)
    assert found.low[-1] <= 10 <= found.high[-1] < 10.0001


def test_a_filtered_tube_covers_the_round_off_of_its_convolution():
    """The filter has no tail. Its long input has a few large samples among small ones."""
    x = doubles(2000)[0] ** 5
    kernel = Filter.of(invert(Poly([1])).impulse(Poly([1, 1])))
    found = Tube(x, x).through(kernel).padded(len(x))
    exact = exactly(x) + exactly(np.append(0, x[:-1]))
    assert holds(Tube(found.low[: len(x)], found.high[: len(x)]), exact)
    # The FFT is assumed to be this accurate, though it does far better.
    assert found.width.min() / 2 >= 2.0**-30 * 2 * abs(x).max()


@pytest.mark.parametrize("radius", [0.0, 0.125])
def test_a_sum_of_interval_matrices_holds_the_exact_one(radius):
    a, b = doubles(2, 5, 5)
    found = IntervalMatrix(a, radius * abs(a)) + IntervalMatrix(b, radius * abs(b))
    assert matrix_holds(
        found, exactly(a) + exactly(b) + exactly(radius * abs(a)) + exactly(radius * abs(b))
    )


def test_a_product_reaches_the_product_of_the_radii():
    one = np.ones((1, 1, 1))
    assert matrix_holds(IntervalMatrix(one, one) @ IntervalMatrix(one, one), 4)


def test_a_radius_is_rounded_up():
    a, b = abs(doubles(1, 5, 5))
    found = IntervalMatrix(0 * a, a) + IntervalMatrix(0 * b, b)
    assert matrix_holds(found, exactly(a) + exactly(b))


def test_a_product_covers_what_underflows():
    speck = np.full((1, 1, 1), 1e-200)
    matrix, square = IntervalMatrix(speck, 0 * speck), exactly(speck) ** 2
    assert matrix_holds(matrix @ matrix, square)
    assert zonotope_holds(Zonotope(speck, np.zeros(1)).times(matrix), square)


@pytest.mark.parametrize(("radius", "error"), [(0.0, 0.0), (0.125, 0.0), (0.0, 0.125)])
def test_the_image_of_a_zonotope_holds_the_exact_one(radius, error):
    matrix, values = doubles(1, 5, 5)
    found = Zonotope(values, np.full(5, error)).times(IntervalMatrix(matrix, radius * abs(matrix)))
    moved = exactly(values[0])
    moved[:, 0] += Fraction(error)
    assert zonotope_holds(found, (exactly(matrix[0]) * (1 + Fraction(radius)) @ moved)[None])


@pytest.mark.parametrize("error", [0.0, 0.125])
def test_a_sum_of_zonotopes_holds_the_exact_one(error):
    a, b = doubles(1, 20, 1)
    found = Zonotope(a, np.full(20, error)).plus(Zonotope(b, np.full(20, error)))
    assert zonotope_holds(found, exactly(a) + exactly(b) + 2 * Fraction(error))
