"""Compile a controller's files as they are, and run them on the host."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...codegen.emit.environment import templates
from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Implementation
from ...designer.plants.plant import Plant
from ...designer.polynomials.delta_basis import delta_basis, expand
from ...designer.polynomials.poly import Floats, Poly
from ...designer.polynomials.rationals import rational
from ..calls import INIT, PRESET, START, STEP, Answers, Calls, Values, state_type, steps
from .child_process import Process


@dataclass(frozen=True)
class Trace:
    """A closed-loop run. `output` is the true y less its rest value; the others are in counts."""

    output: Floats
    r: Values
    y: Values
    u: Values
    rest: Values

    @property
    def calls(self) -> Calls:
        """The calls that the controller received."""
        y, u = self.rest
        start = np.array([[INIT, 0, 0, 0], [PRESET, y, y, u]], self.u.dtype)
        return np.concatenate([start, steps(self.r, self.y)])

    @property
    def answers(self) -> Answers:
        return Answers(np.concatenate([np.zeros(2, self.u.dtype), self.u]))


@dataclass(frozen=True)
class PlantModel:
    """A plant as the loop harness steps it: dead time apart, the rest in a delta basis."""

    rows: Floats
    u_delay: int
    w_delay: int
    start: Poly  # what a unit first state adds to a·y

    @classmethod
    def of(cls, plant: Plant) -> PlantModel:
        u_delay, w_delay = plant.b.delay - 1, plant.c.delay
        polynomials = (plant.a, plant.b.shifted(-u_delay), plant.c.shifted(-w_delay))
        order = max(p.degree for p in polynomials)
        slow = int(np.count_nonzero(np.abs(1 - plant.a.poles()) < 0.5)) if order <= 64 else 0
        basis = delta_basis(order, slow)
        columns = [[float(x) for x in expand(p, basis)] for p in polynomials]
        keep = [float(i > order - slow) for i in range(order + 1)]
        return cls(np.column_stack([keep, *columns]), u_delay, w_delay, basis[1].shifted(-1))


class Runner(Protocol):
    """Whatever can close the loop about a controller: the host's simulator, or a board."""

    def loop(
        self,
        plant: Plant,
        reference: Floats,
        disturbance: Floats | float = 0.0,
        noise: Floats | float = 0.0,
        *,
        initial: float = 0.0,
        start: Scaling | None = None,
        rest: tuple[float, float] | None = None,
    ) -> Trace: ...


def at_rest(
    scaling: Scaling, rest: tuple[float, float] | None
) -> tuple[Values, tuple[float, float]]:
    """y and u at rest: the controller's in counts, and the plant's, by default the same."""
    counts = np.array([float(scaling.y_rest), float(scaling.u_rest)], scaling.format.name)
    y, u = map(rational, rest) if rest else scaling.rest
    return counts, (float(y - scaling.y_offset), float(u - scaling.u_offset))


def loop_inputs(
    reference: Floats, disturbance: Floats | float, noise: Floats | float
) -> list[Floats]:
    """The three as arrays; a constant has length one."""
    count = len(reference)
    signals = [np.atleast_1d(np.asarray(x, float)) for x in (reference, disturbance, noise)]
    if not count or any(x.shape not in ((1,), (count,)) for x in signals):
        raise ValueError("disturbance and noise must be constant or as long as the reference")
    return signals


def harness(template: str, name: str, implementation: Implementation, **more: object) -> str:
    kind, bits = implementation.format, implementation.accumulator_bits
    types = {"signal": kind.c_type, "accumulator": f"int{bits}_t" if bits else kind.c_type}
    context = {"c": types, "kind": kind, "scaling": implementation.scaling, **more}
    page = templates().get_template(template)
    codes = {"STEP": STEP, "PRESET": PRESET, "START": START}
    return page.render(context | codes, name=name, implementation=implementation)


class Simulator(Process):
    """The compiled controller, in a child process. Use it in a `with` block.

    `files` holds NAME.h and NAME.c. Raises `FirmwareError` if they do not compile, crash or hang.
    """

    def __init__(
        self, name: str, files: Mapping[str, str | bytes], implementation: Implementation
    ) -> None:
        self.implementation = implementation
        self._signal = np.dtype(implementation.format.name)
        super().__init__(name, files, harness("harness/closed_loop.c.j2", name, implementation))

    def run(self, calls: Calls) -> Answers:
        """Make the calls in order; the first must be INIT or START."""
        count, order = len(calls), self.implementation.order
        outputs, faults, states = self._call(
            "superstable_run_calls",
            [np.array([count], np.int32), np.asarray(calls, self._signal)],
            [(self._signal, count), (np.dtype("u4"), count), (self._state, count * order)],
        )
        return Answers(outputs, faults, states.reshape(count, order))

    def loop(
        self,
        plant: Plant,
        reference: Floats,
        disturbance: Floats | float = 0.0,
        noise: Floats | float = 0.0,
        *,
        initial: float = 0.0,
        start: Scaling | None = None,
        rest: tuple[float, float] | None = None,
    ) -> Trace:
        """Close the loop, in C. Signals are deviations from rest, in physical units.

        The controller starts at the rest values of `start`, by default its own. The plant rests
        at y and u = `rest`, by default the same, and starts with its output off by `initial`.
        """
        scaling = start or self.implementation.scaling
        model, count = PlantModel.of(plant), len(reference)
        counts, rest = at_rest(scaling, rest)
        state = np.zeros(len(model.rows))
        state[0] = initial
        signals = loop_inputs(reference, disturbance, noise)
        strides = [len(x) > 1 for x in signals[1:]]
        sizes = np.array([count, len(state) - 1, model.u_delay, model.w_delay, *strides], np.int32)
        output, r, y, u = self._call(
            "superstable_run_loop",
            [sizes, model.rows, state, counts, np.array(rest, float), *signals],
            [(np.dtype(float), count), *[(self._signal, count)] * 3],
        )
        return Trace(output, r, y, u, counts)

    @property
    def _state(self) -> np.dtype[Any]:
        return state_type(self.implementation)
