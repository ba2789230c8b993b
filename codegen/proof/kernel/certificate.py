"""The proof: stability, no overflow, and bounds on the loop that runs the rounded coefficients.

While no clamp acts the loop is linear, and every rounding is a bounded signal that enters it. Each
bound is the step's peak plus the sum of ℓ1 gain × size over those signals. If the bounds keep u and
the inputs inside their clamps then, by induction on time, no clamp ever acts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from ....designer.blocks.block import BlockError
from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.models.scenario import Metrics, by_window, extremes
from ....designer.polynomials.poly import Floats
from ....designer.polynomials.rationals import rational, rounded, short, two_to
from ...structure.implementation import Program
from ...structure.releases import AND, CONDITIONS, UNPROVED
from .envelopes.envelope import Envelope
from .error_bounds import SOURCES, ErrorBounds, Totals, rounding_of_u, total
from .loop_gains import vector
from .overflow import Ranges, overflows, ranges
from .plant_boxes import PlantBox
from .recovery import Recovery

BOUNDS = ("tracking_error", "steady_error", "control")


class ScenarioClaim(NamedTuple):
    """What is proved of a scenario, in physical units; None where nothing is.

    It is `proved` if it has an envelope for all time, and that meets its requirements.
    """

    name: str
    proved: bool
    y_min: float | None = None
    y_max: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    u_min: float | None = None
    u_max: float | None = None
    sensors: Mapping[str, list[float]] | None = (
        None  # the least and the greatest of each further one
    )
    within: Sequence[float] | None = None  # the largest |r − y| in each window

    @property
    def figures(self) -> dict[str, float | None]:
        """By the names that `Metrics.figures` has."""
        own = {name: getattr(self, name) for name in Metrics._fields[:-1]}
        return own | extremes(self.sensors or {}) | by_window(self.within or ())


class Following(NamedTuple):
    """Bounds on |shaped r − y| and |u| for any history of setpoints; None under a `condition`."""

    error: float | None
    control: float | None
    condition: str = ""

    def for_people(self) -> Following:
        """With fewer digits, for people."""
        error, control = (x and rounded(x, 4) for x in (self.error, self.control))
        return Following(error, control, self.condition)


@dataclass(frozen=True)
class Certificate:
    """What was proved. `failure` says why stability or freedom from overflow was not.

    Each figure is a number for a single loop. For a matrix plant it is a list, with an entry for
    each output, or for each input where it concerns u.
    """

    covers: str
    ranges: Ranges | tuple[Ranges, ...] | None = None  # None unless no value can overflow
    failure: str = ""
    bounds: dict[str, Any] = field(default_factory=dict)
    budget: dict[str, dict[str, Any]] = field(default_factory=dict)  # bound → source → its part
    output: Any = 0.0  # bound on |y − y_rest|
    condition: str = ""  # the limits that a signal may reach; empty if there are none
    largest_step: Any = None  # under a condition: the largest step that is free of it
    plain_rounding: tuple[Any, Any] = (0.0, 0.0)  # what rounding u alone would do to y and u
    scenarios: tuple[ScenarioClaim, ...] = ()  # the spec's, or else its step
    recovery: Recovery | None = None
    following: Following | None = None  # with a [setpoint]
    envelopes: tuple[Envelope, ...] = field(default=(), compare=False, repr=False)
    # Where the bounds above rest on the scenarios, the certificate for a step of their size.
    for_step: Certificate | None = field(default=None, compare=False, repr=False)
    # The same claims without the room that is left for another machine's round-off.
    tight: Certificate | None = field(default=None, compare=False, repr=False)
    working: ErrorBounds | None = field(default=None, compare=False, repr=False)
    boxes: Sequence[PlantBox] = field(default=(), compare=False, repr=False)
    unproved: tuple[str, ...] = ()  # the scenarios that keep the verdict from "proved"
    conditions: tuple[str, ...] = ()  # the keys of the limits in `condition`
    choices: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)  # to store

    @property
    def linear(self) -> Certificate:
        """The bounds for one step, which hold while no clamp acts."""
        return self.for_step or self

    @property
    def verdict(self) -> str:
        if self.failure:
            return "failed"
        return "conditional" if self.condition or self.unproved else "proved"

    @property
    def about_unproved(self) -> str:
        return AND.join(map(UNPROVED.format, self.unproved))

    def each(self, bound: str, *sources: str) -> Floats:
        """A bound for each signal, as an array; with `sources`, only their part of it."""
        parts = [self.budget[bound][source] for source in sources] or [self.bounds[bound]]
        return np.atleast_1d(np.sum(parts, axis=0))


def small_signal(
    model: LoopModel, program: Program, boxes: Callable[[], Sequence[PlantBox]]
) -> Certificate:
    """The certificate of the loop while no limit acts. `boxes` chooses how to cover the plants."""
    outcome = partial(Certificate, model.family.describe())
    if defect := program.defect():
        return outcome(failure=defect)
    try:
        inside = tuple(map(ranges, program.channels))
    except UnstableError as error:
        return outcome(failure=f"the state is not bounded while u is clamped: {error}")
    if stages := next(filter(None, map(overflows, program.channels, inside)), None):
        return outcome(failure=f"stage {stages[0]} may overflow")
    outcome = partial(outcome, inside if model.arrays else inside[0])
    try:
        bounds = ErrorBounds(model, program, inside, boxes())
        totals = bounds.totals(fmpq(1))
    except (UnstableError, BlockError) as error:
        return outcome(failure=str(error))

    def figures(values: Iterable[fmpq]) -> Any:
        return model.shaped(map(short, values))

    budgets = {name: getattr(totals, name) for name in BOUNDS}
    sums = {name: total(budget) for name, budget in budgets.items()}
    sums["control"] += vector(abs(u.value(u.rest)) for u in program.scaling.inputs)
    keys = conditions(bounds, totals)
    return outcome(
        bounds={name: figures(values) for name, values in sums.items()},
        budget={name: {x: figures(budget[x]) for x in SOURCES} for name, budget in budgets.items()},
        output=figures(totals.reading[: len(model.outputs)]),
        conditions=keys,
        condition=in_words(model, keys),
        largest_step=_largest_step(model, bounds) if keys and model.claims_step else None,
        plain_rounding=_plain_rounding(model, program, bounds),
        working=bounds,
        boxes=bounds.boxes,
    )


def wordings(model: LoopModel) -> dict[str, str]:
    """The sentence for each condition that this loop may have, by its key."""
    found = {}
    for x in (*model.inputs, *model.readings):
        name = f"r{x.at} or {x.name}" if x in model.outputs else x.name
        for key, text in CONDITIONS.items():
            if key.startswith(x.letter):
                words = text.format(name=name, range=x.its("range"), rate=x.its("rate"))
                found[x.name + key[1:]] = words
    return found


def in_words(model: LoopModel, keys: Iterable[str]) -> str:
    words = wordings(model)
    return AND.join(words.get(key, key) for key in keys)


def conditions(bounds: ErrorBounds, totals: Totals) -> tuple[str, ...]:
    """The key of every way in which the loop may stop being linear."""
    found = [f"{u.name}.rest" for u in bounds.model.inputs if not u.holds(fmpq())]
    found += [x.name for block in bounds.blocks for x in block.gain().within if not totals.keep(x)]
    return tuple(dict.fromkeys([*filter(found.__contains__, wordings(bounds.model)), *found]))


def _largest_step(model: LoopModel, bounds: ErrorBounds) -> Any:
    """The spec's steps, scaled down until no condition is left; None if one always is."""

    def free(fraction: fmpq) -> bool:
        return not conditions(bounds, bounds.totals(fraction))

    if not free(fmpq()):
        return None
    low, high = fmpq(1, 2), fmpq(1)
    while not free(low):
        if low < two_to(-200):
            return None
        low, high = low / 16, low
    while high - low > low / 2**20:
        middle = (low + high) / 2
        low, high = (middle, high) if free(middle) else (low, middle)
    return model.shaped(short(rational(y.step) * low, up=False) for y in model.outputs)


def _plain_rounding(model: LoopModel, program: Program, bounds: ErrorBounds) -> tuple[Any, Any]:
    """A yardstick for choosing among integer implementations; nothing is claimed of it."""
    if (scaling := program.scaling).format.is_float:
        return 0.0, 0.0
    halves, p = vector(u.lsb / 2 for u in scaling.inputs), len(scaling.outputs)
    gains = [[c.gains[rounding_of_u(x)] for x in program.channels] for c in bounds.corners]
    sizes = (halves @ np.array(gains)).max(axis=0).astype(float).tolist()
    return model.shaped(sizes[:p]), model.shaped(sizes[p : p + len(halves)])
