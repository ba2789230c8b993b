"""The theorem in sentences, with the numbers of one loop, for the header and the report."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...designer.models.loop_model import LoopModel
from ...designer.models.signals import Signal
from ..structure.formats import Format
from .certificate import BOUNDS, Certificate


def _label(signal: Signal) -> str:
    return "" if signal.index is None else f"{type(signal).__name__} {signal.index}: "


def proved(model: LoopModel, certificate: Certificate) -> Iterator[str]:
    """What a certificate without a failure claims of the loop."""
    yield f"The loop is stable with {certificate.covers}."
    if certificate.condition:
        steps = ", ".join(f"{x:.7g}" for x in np.ravel(certificate.largest_step or []))
        scope = f"cannot happen for steps up to {steps}" if steps else "may happen even at rest"
        yield (
            f"CONDITIONAL: {certificate.condition}. Stability and the bounds below hold only while "
            f"none of that happens. It {scope}."
        )
    else:
        yield "u is never clamped."
    tracking, steady, control = (certificate.each(name).tolist() for name in BOUNDS)
    for y, peak, limit in zip(model.outputs, tracking, steady, strict=True):
        yield f"{_label(y)}|r - y| <= {peak} at every sample, and <= {limit} in the long run."
    for u, peak in zip(model.inputs, control, strict=True):
        yield f"{_label(u)}|u| <= {peak}."


def assumed(name: str, model: LoopModel, kind: Format) -> Iterator[str]:
    """Everything that those claims need. `name` is the controller's."""
    yield f"The plant is linear, does not change, and is as the spec in {name}.json describes it."
    yield from (f"{text[0].upper()}{text[1:]}." for text in model.assumptions)
    rests = ", ".join(f"r{y.at} = {y.name} = {y.rest:.10g}" for y in model.outputs)
    rests += " and " + ", ".join(f"{u.name} = {u.rest:.10g}" for u in model.inputs)
    steps = ", ".join(f"{y.step:.10g}" for y in model.outputs)
    yield (
        f"The loop starts at rest, after {name}_init, with {rests}. Then "
        f"{'each ' * model.arrays}r steps once, by at most {steps}, and stays there. A second "
        "step, or a start from anywhere else, is not covered."
    )
    for w in model.disturbances:
        yield f"{w.place}{': ' * bool(w.place)}|disturbance| <= {w.size:.10g}."
    if model.arrays:
        yield "There is no other disturbance."
    for y in model.outputs:
        steps = f" in steps of {y.lsb:.10g}" if y.lsb and kind.is_float else ""
        yield (
            f"{_label(y)}|sensor noise| <= {y.noise:.10g}. The sensor reads every y from "
            f"{y.range[0]:.10g} to {y.range[1]:.10g}{steps}, and does not fail."
        )
    for u in model.inputs if kind.is_float else ():
        how = f"to the nearest {u.lsb:.10g}" if u.lsb else "exactly"
        yield f"{_label(u)}The actuator applies u {how}."
    yield f"r and y are rounded to the nearest {'value' if kind.is_float else 'count'}."
    yield (
        "Each step's u is applied in that sample, and held. The bounds are for the sampling "
        "instants."
    )
    if kind.is_float:
        yield "Floats are IEEE 754, rounded to nearest, and not reordered as by -ffast-math."
