import math

import numpy as np
import pytest
from flint import arb, ctx, fmpq
from scipy import signal

from superstable.designer import Controller, InputError, Plant, Poly
from superstable.designer.algebra import Rational
from superstable.designer.polynomials.poly import DIFFERENCE
from superstable.designer.transfer import Transfer

from support import series


@pytest.mark.parametrize(
    ("num", "den", "h"),
    [([0.01], [0.005, 0.06, 0.1001], 0.05), ([1, -2], [1, 0.2, 4, 0], 0.1), ([2], [1, -1], 0.3)],
)
def test_hold_agrees_with_scipy(num, den, h):
    b, a, _ = signal.cont2discrete((num, den), h)
    plant = Plant.from_s(num, den, h)
    assert list(plant.a) == pytest.approx(a, rel=1e-10)
    assert list(plant.b) == pytest.approx(b[0], rel=1e-8, abs=1e-15)


@pytest.mark.parametrize("delay", [0.25, 1.0, 2.7])
@pytest.mark.parametrize(("num", "direct"), [([1], 0), ([3, 1], 3)])
def test_dead_time_is_exact(delay, num, direct):
    plant = Plant.from_s(num, [1, 1], 1.0, delay=delay)
    t = np.arange(12) - delay
    expected = np.where(t >= 0, 1 + (direct - 1) * np.exp(-t), 0)
    assert np.cumsum(series(plant.b, plant.a, 12)) == pytest.approx(expected, abs=1e-14)


def test_error_encloses_the_true_coefficients():
    plant = Plant.from_s([1], [3, 1], 0.5)
    with ctx.workprec(2000):
        pole = arb(fmpq(-1, 6)).exp()
        assert abs(arb(plant.a[1]) + pole) <= arb(plant.error)
        assert abs(arb(plant.b[1]) - 1 + pole) <= arb(plant.error)
    assert 0 < float(plant.error) < 1e-55


def test_fast_sampling_keeps_the_static_gain_and_integrators():
    lags = np.poly([-1, -2, -3, -4, -5, -6])
    plant = Plant.from_s([1440], lags, 1e-5)
    assert float(plant.b(1) / plant.a(1)) == pytest.approx(2, rel=1e-14)
    assert Plant.from_s([1], [1, 3, 0, 0], 1e-3).a.integrators() == 2


@pytest.mark.parametrize("den", [[1, 0.3, 2], [1e-4, 1, 1, 0], [1, -1]])
def test_chord_error_covers_dead_times_between_samples(den):
    plant = Plant.from_s([1], den, 0.5, delay=1.0)
    short, long = fmpq(21, 10), fmpq(29, 10)
    ends = plant.with_delay(short).b, plant.with_delay(long).b
    strays = []
    for share in (fmpq(i, 10) for i in range(1, 10)):
        true = plant.with_delay(short + share * (long - short)).b
        strays.append(float(((true - ends[0] * (1 - share) - ends[1] * share) // DIFFERENCE).l1()))
    assert max(strays) <= float(plant.chord_error(short, long)) < 30 * max(strays)


def test_z_and_q_describe_the_same_plant():
    in_z = Plant.from_z([2, 1], [2, -1, 0.5, 0], 0.1, delay=0.1 + 0.2, disturbance=[2, 0, 0, 0])
    in_q = Plant.from_q([0, 0, 0, 0, 0, 1, 0.5], [1, -0.5, 0.25], 0.1, disturbance=[1])
    assert (in_z.a, in_z.b, in_z.c) == (in_q.a, in_q.b, in_q.c)


def test_disturbance_in_s_has_no_dead_time():
    plant = Plant.from_s([1], [1, 1], 1.0, delay=3, disturbance=[1, 1])
    assert list(plant.c) == pytest.approx([1, -math.exp(-1)])


def test_decimals_mean_what_was_written():
    assert Poly([1, -1.1, 0.1])(1) == 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Plant.from_s([1, 0, 0], [1, 1], 1), "improper"),
        (lambda: Plant.from_s([1, 2], [1, 1], 1), "no delay"),
        (lambda: Plant.from_q([0, 1], [0, 1]), "first coefficient"),
        (lambda: Plant.from_q([0, 1], [1, 1], delay=0.5), "whole samples"),
        (lambda: Plant.from_s([1, -2], [1, -1, -2], 1), "unstable factor at s = 2"),
        (lambda: Plant.from_s([1, 0], [1, 1, 0], 1), "unstable factor at s = 0"),
        (lambda: Plant.from_q([0, 1, -1], [1, -1.5, 0.5]), "unstable factor at z = 1"),
        (lambda: Plant.from_s([math.nan], [1, 1], 1), "finite"),
        (lambda: Plant.from_s([1], [1, 1], 1, delay=1e9), "samples"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_the_released_transfer_can_be_a_controller():
    PI = Transfer.from_coefficients("s", [2, 1], [1, 0]).delayed(0)
    assert PI.controller(0.1) == Controller([1, -1], [2.05, -1.95])  # Tustin's rule
    assert isinstance(Rational.of(PI), Transfer)
