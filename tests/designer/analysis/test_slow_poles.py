"""Responses with slow poles, against a recursion in 300 bits and against closed forms."""

from operator import mul

import numpy as np
import pytest
from flint import arb, ctx, fmpq

from superstable.designer.analysis.time_axis import time_axis
from superstable.designer.errors import UnstableError
from superstable.designer.polynomials import response_bounds
from superstable.designer.polynomials.poly import DIFFERENCE, ONE, Poly, from_poles
from superstable.designer.polynomials.response import Response
from superstable.designer.polynomials.response_bounds import invert, is_stable


def pair(radius, angle):
    return radius * np.exp(1j * angle), radius * np.exp(-1j * angle)


def recursion(n, k, count):
    with ctx.workprec(300):
        lags = [i for i in range(1, len(k)) if k[i]]
        taps, terms = [arb(k[i] / k[0]) for i in lags], [arb()] * k.degree
        for t in range(count):
            terms.append((arb(n[t] / k[0]) - sum(map(mul, taps, (terms[-i] for i in lags)))).mid())
    return np.array(terms[k.degree :], float)


LOOPS = {
    "one": from_poles([0.999, 0.5]) * 3,
    "triple": from_poles([0.998] * 3),
    "close": from_poles([0.998, 0.99801, *pair(0.997, 1e-5), -0.997]),
    "resonant, with dead time": from_poles([*pair(0.997, 0.7), 0.998])
    * (Poly([0.3]).shifted(40) + 1),
}


@pytest.mark.parametrize("squared", [False, True])
@pytest.mark.parametrize("name", LOOPS)
def test_the_errors_of_the_closed_form_are_true_bounds(name, squared):
    k, n = LOOPS[name], DIFFERENCE * Poly([1, -0.3]).shifted(7) + Poly([1e-3])
    response = (invert(k).squared() if squared else invert(k)).impulse(n)
    assert isinstance(invert(k), response_bounds._ClosedForm)
    exact = recursion(n, k ** (1 + squared), response.length + 2000)
    gaps = np.abs(exact - response.samples(len(exact)))
    assert gaps.sum() <= float(response.error) < 5e-7 * float(response.l1)
    assert gaps.max() <= float(response.gap)
    assert np.abs(exact).sum() <= float(response.l1)


@pytest.mark.parametrize("samples", [10**4, 10**6, 10**9])
def test_the_size_of_a_response_does_not_grow_with_its_time_constant(samples):
    slow = Poly([1, fmpq(1, samples) - 1])
    inverse = invert(slow * Poly([1, -0.5]))
    response = inverse.impulse(ONE)  # It is positive, so its norm is the static gain.
    assert 2 * samples <= float(response.l1) < 2 * samples * (1 + 3e-7)
    assert len(response.knots) < 40_000
    step = inverse.step(Poly([slow(1) / 2]))
    assert 1 <= float(step.highest) < 1 + 1e-7
    assert step.time_to_stay(0.02) == pytest.approx(samples * np.log(50), rel=1e-3)
    assert response.lifetime(0.01) == pytest.approx(samples * np.log(100), rel=1e-2)


@pytest.mark.parametrize(
    "wrong", [[(0.0021,)], [(0.002,), (0.002,)], [(0.002 - 1e-4j,)], [(0.002, 0.003)], [(-1e-3,)]]
)
def test_a_wrong_estimate_of_the_poles_gives_no_wrong_bound(monkeypatch, wrong):
    monkeypatch.setattr(response_bounds, "slow_clusters", lambda *_: wrong)
    k = from_poles([0.998, 0.5, 0.25])
    assert 1 <= float(invert.__wrapped__(k).impulse(ONE).l1 * k(1)) < 1 + 1e-6
    with pytest.raises(UnstableError):
        invert.__wrapped__(from_poles([0.998, *pair(1.0001, 0.01)]))


@pytest.mark.parametrize(("poles", "delay"), [([0.999, 0.99], 47_000), ([1 - 1e-6, 0.99], 6000)])
def test_a_long_dead_time_in_the_numerator_costs_no_accuracy(poles, delay):
    k = from_poles(poles)
    assert 1 <= float(invert(k).impulse(ONE.shifted(delay)).l1 * k(1)) < 1 + 1e-6


@pytest.mark.parametrize("exponent", [-200, 175])
def test_the_square_holds_at_any_scale(exponent):
    scale = fmpq(2) ** exponent
    assert 4 <= float(invert(Poly([1, -0.5]) * scale).squared().norm * scale**2) < 4 + 1e-9


@pytest.mark.parametrize("other", [pair(1 + 1e-7, 1e-6), pair(1.01, 2.0), [1 + 1e-6] * 2])
def test_a_slow_pole_hides_no_unstable_one(other, monkeypatch):
    monkeypatch.setattr(response_bounds, "MAX_TERMS", 10_000)
    assert not is_stable(from_poles([1 - 1e-6, *other]))


def test_sums_and_tails_of_sparse_responses_are_those_of_their_samples():
    random = np.random.default_rng(0)
    responses = [Response(random.normal(size=size), fmpq()) for size in (0, 3, 9, 70)]
    for times in ([0, 1, 2, 3, 4, 9, 30], [0, 7, 30], [0, 1, 50, 60]):
        responses.append(
            Response(random.normal(size=len(times)), fmpq(), times=np.array(times, float))
        )
    for x in responses:
        samples = x.samples(80)
        assert np.abs(samples).sum() <= float(x.l1)
        assert x.time_to_stay(0.5) == np.flatnonzero(np.abs(samples) > 0.5).max(initial=-1) + 1
        for start in (0, 2, 8, 30, 31, 75):
            assert x.after(start).samples(80 - start) == pytest.approx(samples[start:])
        for y in responses:
            assert (x + -y).samples(80) == pytest.approx(samples - y.samples(80))


@pytest.mark.parametrize("length", [4096, 1 << 17])
def test_the_search_gets_the_inverse_transform_from_few_frequencies(length):
    def spectrum(omega, fast):
        q = np.exp(-1j * omega)
        return q**5 / (1 - fast * q) + 0.01 / (1 - (1 - 12 / length) * q)

    axis, every = time_axis(length, 0), np.linspace(0, np.pi, length // 2 + 1)
    series, missed = axis.in_time(spectrum(axis.omega, 0.8))
    whole = np.fft.irfft(spectrum(every, 0.8))
    assert len(axis.omega) < length / 8
    assert series == pytest.approx(whole[axis.times.astype(int)], abs=1e-7)
    assert series @ axis.weights == pytest.approx(whole.sum(), rel=1e-3)
    # A pole that rings for long is beyond it, and it says so.
    assert missed < 1e-4 * whole.sum() < axis.in_time(spectrum(axis.omega, -0.999))[1]
