"""`method = "robust"` against a closed form, lower bounds and searches of other kinds."""

import math

import control
import numpy as np
import pytest
from scipy.optimize import minimize

from superstable.designer import InfeasibleError, InputError, Loop, Plant, Structure, robust
from superstable.designer.algebra import Rational, Stabilizing, spectral_factor

from support import ROOT, cli_json, spec_file

CIRCLE = np.exp(-1j * np.linspace(0, np.pi, 4001))
HEATER = Plant.from_s([0.5], [120, 1], 1.0, delay=4)
MAGLEV = Plant.from_q([0, 0.031315, 0.031315], [1, -2.0251, 1])


def at(p, q=CIRCLE):
    return np.polyval(np.asarray(p)[::-1], q)


def gain(a, b, R, T):
    k = np.polynomial.polynomial.polyadd(np.convolve(a, R), np.convolve(b, T))
    if np.abs(np.roots(k)).max(initial=0) >= 1:
        return 1e9
    return (np.hypot(abs(at(R)), abs(at(T))) / abs(at(k))).max()


@pytest.mark.parametrize("order", [None, 0, 19])
def test_the_summator_of_section_21_8(tmp_path, order):
    design = {"method": "robust", "integrators": 0} | ({} if order is None else {"order": order})
    plant = {"variable": "z", "num": [1], "den": [1, -1]}
    result = cli_json("design", spec_file(tmp_path, plant=plant, design=design, controller=None))
    assert result["objective"] == pytest.approx(math.sqrt(2), rel=1e-6)
    assert result["controller"]["R"] == [1]
    assert result["controller"]["T"] == pytest.approx([1], rel=1e-6)


def reachable(plant, level, count=512):
    """Nehari's test: a Hankel norm below one, of (b*X − a*Y)/d* over the factor of γ² − |1/d|²."""
    family = Stabilizing.of(Rational("q", plant.b, plant.a))
    q = np.exp(-2j * np.pi * np.arange(8 * count) / (8 * count))
    d = spectral_factor(family.A, family.B)
    a, b, X, Y, d = (at(G.num, q) for G in (family.A, family.B, family.X, family.Y, d))
    room = level**2 - abs(d) ** -2
    if room.min() <= 0:
        return False
    cepstrum = np.fft.ifft(np.log(room))
    outer = np.exp(np.fft.fft([cepstrum[0] / 2, *cepstrum[1 : 4 * count]], len(q)))
    anticausal = np.fft.ifft((b.conj() * X - a.conj() * Y) / d.conj() / outer).real[:0:-1]
    hankel = anticausal[np.add.outer(np.arange(count), np.arange(count))]
    return np.abs(np.linalg.eigvalsh(hankel)).max() < 1


@pytest.mark.parametrize("seed", range(8))
def test_free_order_is_the_optimum(seed):
    random = np.random.default_rng(seed)
    order = 1 + seed % 4
    plant = Plant.from_z(random.normal(size=order), [1, *random.normal(size=order)])
    design = robust(plant, Structure(10, 10, integrators=0))
    R, T = design.controller.R, design.controller.T
    assert design.objective == pytest.approx(gain(plant.a, plant.b, R, T), rel=1e-6)
    assert reachable(plant, design.objective * 1.0001)
    assert not reachable(plant, design.objective * 0.9999)


def test_the_integrator_counts_as_part_of_the_plant():
    design = robust(MAGLEV)
    controller, difference = design.controller, [1, -1]
    assert controller.integrators == 1
    assert Loop(MAGLEV, controller).error.final == 0
    F = np.polydiv(list(controller.R), difference)[0]
    k = np.asarray(controller.characteristic(MAGLEV))
    # With dt = True a row of two has the same peak as the column.
    row = control.tf([[[*F, 0, 0, 0, 0], [*controller.T, 0, 0, 0]]], [[k, k]], True)
    peak = np.linalg.norm(row(1 / CIRCLE)[0], axis=0).max()
    assert design.objective == pytest.approx(peak, rel=1e-6)


def test_fixed_order_improves_with_the_order_and_is_a_local_optimum():
    designs = [robust(HEATER, Structure(order, order)) for order in (1, 2, 3, 9)]
    values = [design.objective for design in designs]
    assert values == sorted(values, reverse=True)
    assert [design.controller.order for design in designs] == [1, 2, 3, 5]
    assert "best found at this order" in designs[0].notes[0]
    assert not designs[-1].notes
    a = np.convolve(HEATER.a, [1, -1])
    search = minimize(lambda T: gain(a, HEATER.b, [1], T), [10, -9.5], method="Nelder-Mead")
    assert values[0] == pytest.approx(search.fun, rel=1e-3)


def test_fast_sampling_keeps_its_digits():
    plant = Plant.from_s([1], [1, 3, 3, 1], 0.001)
    floor = 1 / math.hypot(plant.a(1), plant.b(1))  # from a·(R/k) + b·(T/k) = 1 at q = 1
    assert robust(plant, Structure(2, 2, integrators=0)).objective == pytest.approx(floor, rel=1e-5)


def test_what_cannot_be_done_is_named():
    with pytest.raises(InfeasibleError, match="order = 2 would do"):
        robust(MAGLEV, Structure(1, 1))
    with pytest.raises(InfeasibleError, match="integrators = 0"):
        robust(Plant.from_q([0, 1, -1], [1, -0.5]))
    with pytest.raises(InputError, match="above the limit"):
        robust(Plant.from_q([0, 1], [1, -0.5], delay=300))


def test_the_example_is_proved(tmp_path):
    assert cli_json("build", ROOT / "examples/robust.toml", "-o", tmp_path)["verdict"] == "proved"
