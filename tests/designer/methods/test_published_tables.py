"""The papers' tables, with the optima recomputed independently to more digits than they print."""

import numpy as np
import pytest

from superstable.designer import (
    Loop,
    Plant,
    Structure,
    Uncertainty,
    contraction,
    equalized,
    fixed_poles,
    peak_tracking,
)

TRACKING = Plant.from_q([0, 5, -10], [1, -10.5, 5])
REJECTION = Plant.from_q([0, 1], [1, -2.7, 23.5, 4.6], disturbance=[1, -2.5, 1.501])

BETA = {
    (1, 0.0): [40.0000, 21.6017, 16.8532, 15.0407, 14.2400],
    (1, 0.01): [48.9007, 25.8671, 20.0417, 17.8437, 16.9269],
    (1, 0.05): [430.357, 92.9134, 67.5549, 50.0301, 44.3623],
    (2, 0.0): [1.1429, 1.0667, 1.0323, 1.0159, 1.0079],
    (2, 0.01): [1.4733, 1.3036, 1.2364, 1.2053, 1.1900],
    (2, 0.05): [15.6352, 4.6618, 3.4473, 3.0911, 2.9083],
}


@pytest.mark.parametrize(("dof", "radius"), BETA)
def test_peak_tracking_table(dof, radius):
    ball = Uncertainty(num_l1=radius, den_l1=radius)
    found = [peak_tracking(TRACKING, Structure(n + 1, n, n, dof), ball) for n in range(2, 7)]
    assert [design.objective for design in found] == pytest.approx(BETA[dof, radius], rel=1e-4)


def test_peak_tracking_controller():
    controller = peak_tracking(TRACKING, Structure(4, 3, dof=1)).controller
    assert list(controller.T) == pytest.approx([2.67229, -1.44805, -2.89610, 1.47186], rel=1e-4)
    expected = np.convolve([1, -1], [1, -1.86147, -2.94372, 0])
    assert [float(controller.R[i]) for i in range(5)] == pytest.approx(expected, abs=1e-4)
    assert controller.R(1) == 0
    assert float(Loop(TRACKING, controller).effort.peak) == pytest.approx(26.835, rel=1e-4)


def test_peak_tracking_need_not_be_deadbeat():
    plant = Plant.from_q([0, -10.5, 26, -10], [1, -10.75, 7.625, -1.25])
    design = peak_tracking(plant, Structure(4, 3, dof=1))
    assert design.objective == pytest.approx(25.1067, rel=1e-4)
    assert contraction(design.controller.characteristic(plant)) == pytest.approx(0.04518, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_equalized_table(sign):
    plant = Plant.from_q([0, 1], [1, -2.7, 23.5, sign * 4.6], disturbance=[1, -2.5, 1.501])
    found = [equalized(plant, Structure(n, n, integrators=0)) for n in (2, 3, 4, 6, 8, 16)]
    expected = [5.0010, 3.8008, 3.4219, 3.1531, 3.0647, 3.0116]
    assert [design.objective for design in found] == pytest.approx(expected, rel=1e-4)


def deadbeat(m, kind):
    return fixed_poles(REJECTION, Structure(m + 1, m + 3, integrators=0), kind=kind)


def test_deadbeat_l1_table():
    found = [deadbeat(m, "l1").objective for m in (0, 1, 2, 3, 7, 15)]
    assert found == pytest.approx([3.8008, 3.4219, 3.2473, 3.1531, 3.0306, 3.0116], rel=1e-4)


@pytest.mark.parametrize(
    ("m", "rest"), [(0, 1.5004), (1, 1.1399), (2, 0.9108), (3, 0.8100), (7, 0.6043), (15, 0.5166)]
)
def test_deadbeat_linf_table(m, rest):
    design = deadbeat(m, "linf")
    response = Loop(REJECTION, design.controller).disturbance.samples()
    assert np.abs(response[1:]).max() == pytest.approx(rest, rel=1e-4)
    assert design.objective == pytest.approx(max(1, rest), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("l1", [1, -1.622, 0, 0, 0, 0.625]), ("linf", [1, -0.911, -0.911, -0.911, 0.826, 0.911])],
)
def test_deadbeat_responses(kind, expected):
    response = Loop(REJECTION, deadbeat(2, kind).controller).disturbance.samples(8)
    assert response == pytest.approx([*expected, 0, 0], abs=1e-3)
