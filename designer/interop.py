"""Systems from and to python-control and scipy.signal. Neither is imported until it is needed."""

from __future__ import annotations

import importlib
import math
from typing import Any

import numpy as np

from .analysis.frequency_response import hold_response
from .errors import InputError, MissingToolError
from .methods.discretise import discretise
from .models.controller import Controller
from .plants.plant import Plant
from .plants.transfer import Transfer
from .polynomials.delta_basis import delta_basis, expand
from .polynomials.poly import Complexes, Floats, Poly


def _variable(system: Any) -> str:
    """scipy.signal tells the timebase by the class, and python-control by dt."""
    if any(kind.__name__ == "dlti" for kind in type(system).__mro__):
        return "z"
    # python-control gives a static gain dt=None, and either timebase suits it.
    if system.dt is None and hasattr(system, "isctime") and not _is_static(system):
        raise InputError(
            "the system's timebase is unspecified (dt=None); build it with dt=0 if it is "
            "continuous, or with its sample time if it is discrete"
        )
    return "z" if system.dt else "s"


def _is_static(system: Any) -> bool:
    if hasattr(system, "A"):
        return not system.A.size
    return hasattr(system, "num") and np.size(system.num) == np.size(system.den) == 1


def _transfer(system: Any, sample_time: float | None) -> tuple[Transfer, float]:
    if not hasattr(system, "dt"):
        raise InputError(
            f"a {type(system).__name__} is not a python-control or scipy.signal system"
        )
    inputs, outputs = (
        getattr(system, f"n{x}", None) or getattr(system, x) for x in ("inputs", "outputs")
    )
    if (inputs, outputs) != (1, 1):
        raise InputError(
            f"the system has {inputs} inputs and {outputs} outputs; one of each is needed"
        )
    variable = _variable(system)
    own = None if system.dt is True or not system.dt else float(system.dt)
    if own and sample_time and not math.isclose(own, sample_time):
        raise InputError(f"is {sample_time:g}, but the system's own is {own:g}", "sample_time")
    if not (seconds := own or sample_time):
        raise InputError("is needed, since the system does not have one", "sample_time")
    # Each form is read as it is held: the libraries' own conversions lose digits at high order.
    if hasattr(system, "A"):
        B, C, D = (np.ravel(getattr(system, name)).tolist() for name in "BCD")
        return Transfer.from_state_space(variable, system.A.tolist(), B, C, D[0]), seconds
    if hasattr(system, "gain"):
        return Transfer.from_roots(
            variable, system.zeros, system.poles, float(system.gain)
        ), seconds
    if not hasattr(system, "num"):
        raise InputError(f"a {type(system).__name__} has no coefficients; fit a model to it first")
    num, den = (np.ravel(p).tolist() for p in (system.num, system.den))
    return Transfer.from_coefficients(variable, num, den), seconds


def plant_from(system: Any, sample_time: float | None = None, *, delay: float = 0.0) -> Plant:
    """Return the `Plant` for a python-control or scipy.signal system.

    Args:
        system: continuous or discrete, with one input and one output.
        sample_time: in seconds; needed unless the system has its own.
        delay: a dead time to add, in seconds.
    """
    transfer, seconds = _transfer(system, sample_time)
    return transfer.delayed(delay).plant(seconds)


def controller_from(
    system: Any, sample_time: float | None = None, method: str = "tustin"
) -> Controller:
    """Return the `Controller` u = system·(r − y).

    Args:
        system: from python-control or scipy.signal, with one input and one output.
        sample_time: in seconds; needed unless the system has its own.
        method: how a continuous system is discretised: "tustin", "backward" or "zoh".
    """
    if method not in ("tustin", "backward", "zoh"):
        raise InputError('must be "tustin", "backward" or "zoh"', "method")
    transfer, seconds = _transfer(system, sample_time)
    return discretise(transfer, seconds, method)


def _path(controller: Controller, path: str) -> Poly:
    if path not in ("feedback", "reference"):
        raise InputError('must be "feedback" for T/R or "reference" for S/R', "path")
    return controller.T if path == "feedback" else controller.S


def to_scipy(controller: Controller, sample_time: float, path: str = "feedback") -> Any:
    """Return one path of a controller as a `scipy.signal.ZerosPolesGain`.

    Roots stay accurate under fast sampling, where coefficients in z do not.

    Args:
        controller: the controller to convert.
        sample_time: in seconds.
        path: "feedback" for T/R, or "reference" for S/R.
    """
    from scipy.signal import ZerosPolesGain

    n, R = _path(controller, path), controller.R
    order = max(n.degree, R.degree)
    zeros, poles = (np.append(p.poles(), np.zeros(order - p.degree if p else 0)) for p in (n, R))
    return ZerosPolesGain(
        np.real_if_close(zeros), np.real_if_close(poles), float(n[n.delay]), dt=sample_time
    )


def to_control(controller: Controller, sample_time: float, path: str = "feedback") -> Any:
    """Return one path of a controller as a `control.StateSpace` in the delta form.

    Args:
        controller: the controller to convert.
        sample_time: in seconds.
        path: "feedback" for T/R, or "reference" for S/R.
    """
    try:
        control = importlib.import_module("control")
    except ImportError:
        raise MissingToolError("python-control is missing; run: pip install control") from None
    n, R = _path(controller, path), controller.R
    order = max(n.degree, R.degree)
    slow = int(np.count_nonzero(np.abs(1 - R.poles()) < 0.5))
    basis = delta_basis(order, slow)
    feedback, B = (np.array([float(x) for x in expand(p, basis)[1:]]) for p in (R, n - R * n[0]))
    C = np.eye(1, order)
    A = np.diag(np.arange(order) >= order - slow) + np.eye(order, k=1) - np.outer(feedback, C)
    return control.ss(A, B[:, None], C, float(n[0]), sample_time)


def response_from(system: Any) -> tuple[Floats, Complexes, float | None]:
    """The rising radians per second of a `FrequencyResponseData`, its values and its sample time.

    The values of a sampled one are returned without the hold.
    """
    values = getattr(system, "frdata" if hasattr(system, "frdata") else "fresp", None)
    if values is None:
        raise InputError(
            f"a {type(system).__name__} is neither a file's name nor frequency response data"
        )
    if np.shape(values)[:2] != (1, 1):
        raise InputError("the frequency response must have one input and one output")
    omega, rows = np.unique(np.asarray(system.omega, float), return_index=True)
    h = None if system.dt is True or not system.dt else float(system.dt)
    usable = (
        (omega > 0)
        & (omega * (h or 0) <= np.pi)
        & np.isfinite(values := values[0, 0, rows])
        & (values != 0)
    )
    return omega[usable], (values / hold_response(omega * (h or 0)))[usable], h
