"""Turn a transfer function that is given as a controller into R and T."""

from __future__ import annotations

from flint import fmpq

from ..errors import InputError
from ..models.controller import MAX_ORDER, Controller
from ..plants.hidden_modes import refuse_bad_sampling
from ..plants.plant import hold, refuse_extreme_gain
from ..plants.transfer import Transfer
from ..polynomials.poly import DIFFERENCE, ZERO, Poly
from ..polynomials.rationals import rational


def substituted(p: Poly, above: Poly, below: Poly, degree: int) -> Poly:
    """below^degree · p(above/below)."""
    return sum((above**i * below ** (degree - i) * p[i] for i in range(p.degree + 1)), ZERO)


def discretise(system: Transfer, sample_time: float, method: str = "tustin") -> Controller:
    """u = system·(r − y). A function of s is sampled by "tustin", "backward" or "zoh"."""
    found = Controller(*_in_q(system, sample_time, method))
    for key, p in (("den", found.R), ("num", found.T)):
        if p:
            refuse_extreme_gain(p, key)
    return found


def _in_q(system: Transfer, sample_time: float, method: str) -> tuple[Poly, Poly]:
    num, den, h = system.num, system.den, rational(sample_time)
    if system.delay:
        raise InputError("a controller takes no dead time; put it in [plant]", "tf")
    if not den:
        raise InputError("the polynomial is zero; give a coefficient other than 0", "den")
    if system.variable == "q":
        return den, num
    order = max(num.degree, den.degree)
    if num.degree > den.degree and (system.variable, method) != ("s", "backward"):
        hint = ', or use discretise = "backward"' if system.variable == "s" else ""
        raise InputError(f"the controller is improper; add a filter pole{hint}", "num")
    if system.variable == "z":
        return den.mirrored(order), num.mirrored(order)
    if order > MAX_ORDER:
        raise InputError(f"the order is above the limit of {MAX_ORDER}", "den")
    if method == "zoh" and order:
        refuse_bad_sampling(den, sample_time)
        sampler = hold(den, h)
        return sampler.a, sampler.numerator(num, fmpq())[0]
    below = Poly([h]) if method == "backward" else Poly([h / 2, h / 2])  # s = (1 − q)/below
    return substituted(den, DIFFERENCE, below, order), substituted(num, DIFFERENCE, below, order)


class ControllerTransfer(Transfer):
    """A `Transfer` with the method `controller`, which the layer of plants cannot offer."""

    controller = discretise
