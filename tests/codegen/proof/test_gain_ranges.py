"""Bounds over a range of gain for each actuator, against a plain simulation of each plant."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.designer import InputError, Uncertainty
from superstable.frontend import Spec, generate

SAMPLES = 250


def coupled_lags(size, gain, seed):
    """A spec with entries g/(z − p), and the matrices of g and p."""
    random = np.random.default_rng(seed)
    g = (np.eye(size) + random.uniform(-0.25, 0.25, (size, size))).round(2)
    p = np.repeat(random.uniform(0.3, 0.8, (size, 1)).round(2), size, axis=1)
    entries = [[f"({g[i, j]})/(z-{p[i, j]})" for j in range(size)] for i in range(size)]
    tables = {
        "name": "loop",
        "sample_time": 1.0,
        "plant": {"tf": entries},
        "uncertainty": {"gain": gain},
        "outputs": [{"range": [-20, 20], "step": 1 + j, "noise": 0.05} for j in range(size)],
        "inputs": [{"range": [-50, 50], "disturbance": 0.2} for _ in range(size)],
        "design": {"poles": [0.4]},
        "code": {"format": "float64"},
    }
    return tables, g, p


def responses(law, g, p):
    """r − y and u, by time, signal and source. The sources are each step, load and noise."""
    size, count = len(g), law.order + 1
    R, S, T = (
        np.array([[[float(x[lag]) for x in row] for row in M.rows] for lag in range(count)])
        for M in (law.R, law.S, law.T)
    )
    step, load, noise = np.split(np.eye(3 * size), 3)
    y, seen, u, r = np.zeros((4, count + SAMPLES, size, 3 * size))
    for t in range(count, count + SAMPLES):
        y[t] = p[:, :1] * y[t - 1] + g @ (u[t - 1] + load * (t == count + 1))
        r[t], seen[t] = step, y[t] + noise * (t == count)
        past = (S[i] @ r[t - i] - T[i] @ seen[t - i] - R[i] @ u[t - i] for i in range(count))
        u[t] = np.linalg.solve(R[0], sum(past))
    return np.abs(np.concatenate([r - y, u], axis=1))


def worst_peaks(tables, law, g, p):
    steps, others = np.split(responses(law, g, p), [len(g)], axis=2)
    peaks = steps.max(axis=0) @ [y["step"] for y in tables["outputs"]]
    return peaks + others.sum(axis=0) @ np.repeat([0.2, 0.05], len(g))


@pytest.mark.parametrize(
    ("size", "gain", "loosest"),
    [(2, [0.3, 0.1], 1.2), (3, [0.1, 0, 0.2], 1.2), (3, 0.1, 1.6)],
)
def test_the_bounds_hold_at_the_corners_and_between_them(size, gain, loosest):
    tables, g, p = coupled_lags(size, gain, seed=size)
    result = generate(Spec.from_dict(tables))
    assert result.verdict == "proved"
    bounds = np.concatenate([result.proof.each("tracking_error"), result.proof.each("control")])
    inside = np.random.default_rng(0).uniform(-1, 1, (6, size))
    peaks = [
        worst_peaks(tables, result.code.program.law, g * (1 + np.multiply(gain, where)), p)
        for where in (np.zeros(size), *product((-1, 1), repeat=size), *inside)
    ]
    worst = np.max(peaks, axis=0)
    assert (worst <= bounds).all()
    assert (bounds <= loosest * worst).all()
    assert (worst > 1.02 * peaks[0]).any()  # The nominal plant's bounds would not do.


@pytest.mark.parametrize("size", [2, 3])
def test_a_range_that_reaches_instability_is_not_proved(size):
    tables, g, p = coupled_lags(size, 0, seed=1)
    tables["design"] = {"poles": [0.0]}
    code = generate(Spec.from_dict(tables)).code
    gain = [0.05] * (size - 1) + [0.9]
    assert responses(code.program.law, g * np.add(1, gain), p)[-1].max() > 1e3
    wide = Spec.from_dict(tables | {"uncertainty": {"gain": gain}})
    assert "outside the unit circle" in certify_linear(wide.model, code).failure


@pytest.mark.parametrize("key", ["num_l1", "den_l1", "delay"])
def test_no_other_uncertainty_is_taken_for_a_matrix_plant(key):
    model = Spec.from_dict(coupled_lags(2, 0, seed=0)[0]).model
    with pytest.raises(InputError, match="only the gains"):
        replace(model, uncertainty=Uncertainty(**{key: 1.0}))
