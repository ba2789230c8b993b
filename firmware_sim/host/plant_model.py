"""A linear plant as a list of multiply-adds, which is how every simulation steps it.

Each row of A x = B u + C w is a chain of stages in a delta basis, like a controller's channel, so
that it stays accurate under fast sampling. Dead times are ring buffers. `LinearPlant` runs the list
in Python, and templates/harness/plant.c.j2 runs it in C, with the same arithmetic.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from flint import fmpq
from numpy.typing import NDArray

from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.delta_basis import expand, natural_basis
from ...designer.polynomials.poly import Poly

# `weight` times the entry of a ring buffer from `lag` samples ago is added to a sum. With `store`,
# the sum is put in that entry instead, and starts again. A `mask` of zero makes a plain variable.
_TERM = np.dtype([("weight", "f8"), *((name, "u4") for name in ("base", "mask", "lag", "store"))])
_Term = tuple[float, int, int, int, int]
_Addend = tuple[fmpq | int, int, int, int]  # a term's weight, base, mask and lag


class Pattern(NamedTuple):
    """What C needs to run a plant's terms without a loop. Of a weight, it knows if that is 1."""

    terms: tuple[_Term, ...]
    variables: tuple[int, ...]  # the places in the memory that are not in a ring buffer
    loads: int


@dataclass(frozen=True)
class PlantModel:
    """`memory` begins with each u of the sample before and each w, then each reading, then a kick.

    The kick is added to the first state, once. All are deviations from rest.
    """

    terms: tuple[_Term, ...]
    shape: tuple[int, int]  # the numbers of readings and of inputs
    loads: int  # the number of disturbances
    size: int  # of the memory
    kick: int  # its place there
    start: Poly  # what a unit kick adds to the first row of A·x

    @cached_property
    def packed(self) -> NDArray[np.uint8]:
        """The terms as C reads them."""
        return np.array(list(self.terms), _TERM).view(np.uint8)

    @cached_property
    def pattern(self) -> Pattern:
        """The terms without their weights, which plants that differ only in those can share."""
        places = {*range(self.kick), *(base for _, base, mask, _, _ in self.terms if not mask)}
        terms = tuple((x[0] == 1, *x[1:]) for x in self.terms)
        return Pattern(terms, tuple(sorted(places)), self.loads)


class LinearPlant:
    """One run of a `PlantModel`, whose first state is `initial` away from rest."""

    def __init__(self, model: PlantModel, initial: float = 0.0) -> None:
        self.model, self.memory, self._sample = model, [0.0] * model.size, 0
        self.memory[model.kick] = float(initial)

    def measure(self, disturbance: list[float]) -> list[float]:
        """Each reading at this sample."""
        model, memory, total = self.model, self.memory, 0.0
        first_y = model.shape[1] + model.loads
        memory[model.shape[1] : first_y] = disturbance
        for weight, base, mask, lag, store in model.terms:
            place = base + ((self._sample - lag) & mask)
            if store:
                memory[place], total = total, 0.0
            else:
                total += weight * memory[place]
        return memory[first_y : model.kick]

    def advance(self, u: list[float]) -> None:
        self.memory[: len(u)] = u
        self._sample += 1


@lru_cache(maxsize=16)
def plant_model(given: Plant | MatrixPlant) -> PlantModel:
    plant = MatrixPlant.of(given)
    (outputs, inputs), count = plant.shape, plant.A.shape[0]
    drives = plant.B.map(lambda p: p.shifted(-1)).beside(plant.C)  # u is already a sample old.
    first_y = drives.shape[1]
    kick = first_y + outputs
    first_x = first_y if plant.H is None else kick + 1
    size, rings = max(kick + 1, first_x + count), []
    terms: list[_Term] = []

    def assign(place: int, addends: Iterable[_Addend], mask: int = 0) -> None:
        terms.extend((float(x[0]), *x[1:], 0) for x in addends if x[0])
        terms.append((0.0, place, mask, 0, 1))

    for j, column in enumerate(drives.transposed().rows):
        longest = max(p.delay for p in column) + (j >= inputs)
        rings.append((size, mask) if (mask := (1 << longest.bit_length()) - 1) else (j, 0))
        if mask:
            assign(size, [(1, j, 0, 0)], mask)
            size += mask + 1
    heads, starts = list[list[_Addend]](), []
    for i in range(count):
        # Each polynomial with its source one sample ago, which is what the stages multiply.
        sources = [(-p, (first_x + j, 0, 0)) for j, p in enumerate(plant.A.rows[i])]
        for j, p in enumerate(drives.rows[i]):
            late = j >= inputs
            sources.append((p.shifted(-p.delay).shifted(not late), (*rings[j], p.delay + late)))
        order = max(1, *(p.degree for p, _ in sources))
        basis, slow = natural_basis(plant.A[i, i], order)
        columns = [(expand(p, basis), source) for p, source in sources if p]
        columns.sort(key=lambda x: x[1][0] < inputs)  # The sums then hardly wait for the last u.
        for stage, place in enumerate(range(size, size + order), start=1):
            addends: list[_Addend] = [
                (int(stage < order), place + 1, 0, 0),
                (int(place == size and not i), kick, 0, 0),
                *((weights[stage], *source) for weights, source in columns),
                (int(stage > order - slow), place, 0, 0),  # The largest comes last.
            ]
            assign(place, addends)
        direct = [(w[0], base, mask, lag - 1) for w, (base, mask, lag) in columns if mask]
        heads.append([*direct, (1, size, 0, 0)])
        starts.append(basis[1].shifted(-1))
        size += order
    for i, addends in enumerate(heads):
        assign(first_x + i, addends)
    for j, row in enumerate(plant.H.rows if plant.H else ()):
        measured = [
            (p[0], inputs + i, 0, 0) for i, p in enumerate(plant.D.rows[j] if plant.D else ())
        ]
        assign(first_y + j, [*((p[0], first_x + i, 0, 0) for i, p in enumerate(row)), *measured])
    assign(kick, [])
    return PlantModel(tuple(terms), plant.shape, first_y - inputs, size, kick, starts[0])
