"""A block reads signals of the linear loop, and adds a signal p of its own at one port.

                        DEMAND                 ACTUATOR        PLANT
    r ──▶ controller ──▶ v ──(+)──▶ u ──────────(+)──▶ plant ◀──(+) ──▶ y = OUTPUT
            ▲    ▲                                                      │
    CONTROLLER   └──────────────────────(+) READING ◀───────────────────┘

Blocks at one port act in the order of their list, and each reads that port as the earlier ones have
left it. All signals are deviations from the operating point, in physical units.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

from flint import fmpq

from ..errors import InputError
from ..polynomials.poly import Floats, Poly

Ends = tuple[Floats, Floats]  # the least and the greatest value of a signal at each sample


class Port(NamedTuple):
    """A signal of the loop, or a place where one enters it after the filter `through`."""

    kind: str
    signal: int = 0  # which sensor, actuator or disturbance
    through: Poly | None = None

    def at(self, signal: int, through: Poly | None = None) -> Port:
        return Port(self.kind, signal, through)


OUTPUT = Port("output")  # the true value of y or of a further input; only read
READING = Port("reading")  # what the sensor gives; only written
DEMAND = Port("demand")  # v on its way to u, inside the generated code
ACTUATOR = Port("actuator")  # u on its way to the plant, before any w is added
PLANT = Port("plant")  # each row of the plant's equation; only written
CONTROLLER = Port("controller")  # a row of the controller's equation; only written
DISTURBANCE, SETPOINT = Port("disturbance"), Port("setpoint")
CHANGE = Port("change")  # the demand less the last u
LIMITS = Port("limits")  # its two ends are the limits of u that hold now
STATES = Port("states")  # the sum of the sizes of the states, for a plant in state space
ERROR, TURN = Port("error"), Port("turn")  # r − y, and the change of y in one sample, as read


class Within(NamedTuple):
    """A range that a signal must keep to. `name` identifies the condition to the user."""

    name: str
    port: Port
    low: fmpq
    high: fmpq


class Gain(NamedTuple):
    """sup |p| ≤ `offset` + Σ radius × sup |signal|, for as long as each of `within` holds."""

    offset: fmpq = fmpq()
    radii: Mapping[Port, fmpq] = {}
    within: tuple[Within, ...] = ()
    is_linear: bool = False  # and time-invariant, so that an integrator removes its static effect


class SignalBounds(Protocol):
    """What an envelope has established of the signals that a block may read."""

    def ends(self, port: Port) -> Ends: ...

    def peak(self, port: Port) -> Floats | float:
        """At least the largest size from the start up to each sample."""


class BlockError(InputError):
    """A prover or a simulation was given a block that it cannot handle."""

    def __init__(self, block: Block, lack: str) -> None:
        super().__init__(f'the block "{block.name}" {lack}')


class Block:
    """Each of the three methods serves one kind of analysis, which refuses a block without it."""

    name: str
    reads: tuple[Port, ...]
    writes: Port

    def gain(self) -> Gain:
        """For the small-gain theorem."""
        raise BlockError(self, "has no gain(), so the loop has no small-signal bound")

    def bound(self, signals: SignalBounds, slope: float) -> Ends:
        """For envelopes: the ends of p + (1 − slope)·x, where x is the first signal that it reads.

        The slope is 1, except for blocks on `DEMAND`, where it is that of a chord. Bound each
        sample by itself: the samples need not be consecutive, so only `peak` tells of the past.
        """
        raise BlockError(self, "has no bound(), so the loop has no envelope")

    def simulate(self, value: Floats, signals: Mapping[Port, Floats]) -> Floats:
        """For runs: the signal at `writes` once p is added, given its `value` before.

        `signals` has `OUTPUT`. On `DEMAND` it has `LIMITS` too, and under `DEMAND` the last u.
        """
        raise BlockError(self, "has no simulate(), so the loop cannot be run")


def through(blocks: Iterable[Block], value: Floats, signals: Mapping[Port, Floats]) -> Floats:
    """Simulate the blocks at one port, one after the other."""
    for block in blocks:
        value = block.simulate(value, signals)
    return value
