"""A plant with several inputs and outputs, and its construction from transfer functions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations

from flint import fmpq

from ..errors import InputError
from ..polynomials.matrix import PolyMatrix
from ..polynomials.matrix_fractions import left_fraction, right_fraction
from ..polynomials.poly import ONE, ZERO, Complexes, Poly, Q
from ..polynomials.rationals import rational
from .hidden_modes import (
    MERGED_POLE,
    has_unstable_root,
    name_unstable_factor,
    refuse_bad_sampling,
    refuse_shared_factor,
)
from .plant import MAX_ORDER, Plant, hold, refuse_extreme_gain
from .transfer import Transfer

MAX_CHANNELS = 8
MAX_MATRIX_DELAY = 200  # samples
ONE_ACTUATOR = (
    "write it as one loop with several sensors: give [plant] only the output that follows r, "
    "with [signals] for it and u, and a [[sensors]] table for each other output"
)
_SHARED_BY = {
    "entries": (
        "an unstable pole that several entries of the plant have is taken as one physical mode "
        "wherever the matrix allows it"
    ),
    "terms": MERGED_POLE,
}


@dataclass(frozen=True)
class MatrixPlant:
    """A x = B u + C w and y = H x + D w, in the delay q. Build one with `from_transfers`.

    Args:
        A, B, C: polynomial matrices, with A(0) = I and B(0) = 0.
        sample_time: in seconds.
        error: a bound on the ℓ1 error of each entry of A, B and C from sampling.
        shared_pole: whether equal unstable poles may have been merged to give this model.
        shared_by: if so, where: between "entries", between the "terms" of one, or both.
        loads: for each w, the index of the input to which it adds, or None.
        H: a constant output matrix; without it, x is y.
        D: a constant matrix, which only a plant with H and measured disturbances has.
        undelayed: the numbers of the w that add to the first input behind its dead time. Each has
            its own column of C, which follows that input's gain.
    """

    A: PolyMatrix
    B: PolyMatrix
    C: PolyMatrix
    sample_time: float
    error: fmpq
    shared_pole: bool = False
    shared_by: tuple[str, ...] = ("entries",)
    loads: tuple[int | None, ...] = ()
    H: PolyMatrix | None = None
    D: PolyMatrix | None = None
    undelayed: tuple[int, ...] = ()

    @classmethod
    def of(cls, plant: Plant | MatrixPlant) -> MatrixPlant:
        """Any plant as matrices. A single loop's y comes first, then each further input."""
        return plant if isinstance(plant, MatrixPlant) else _as_matrices(plant)

    @classmethod
    def from_transfers(
        cls,
        entries: Sequence[Sequence[Transfer]],
        sample_time: float = 1.0,
        disturbances: Sequence[int | Sequence[Transfer]] | None = None,
    ) -> MatrixPlant:
        """`entries[i][j]` leads from u_j to y_i. All must be in s, or all in z and q.

        A disturbance is a transfer function to each output, or the index of an input to which it
        adds. By default one adds to each input.
        """
        inputs = len(entries[0]) if entries else 0
        if not 0 < min(inputs, len(entries)) <= max(inputs, len(entries)) <= MAX_CHANNELS:
            raise InputError(f"must have from 1 to {MAX_CHANNELS} rows and columns", "tf")
        columns = list(disturbances or range(inputs))
        if any(len(row) != inputs for row in entries) or any(
            not isinstance(column, int) and len(column) != len(entries) for column in columns
        ):
            raise InputError("needs one entry for each output, in each column", "tf")
        rows = [
            [*row, *(row[c] if isinstance(c, int) else c[i] for c in columns)]
            for i, row in enumerate(entries)
        ]
        kinds = {entry.variable == "s" for row in rows for entry in row if entry.num}
        if len(kinds) != 1:
            raise InputError("the entries must all be in s, or all in z or q", "tf")
        variable = "s" if True in kinds else "z"
        # A disturbance that adds to an input has no modes of its own.
        own = [
            [*row, *(c[i] for c in columns if not isinstance(c, int))]
            for i, row in enumerate(entries)
        ]
        for i, row in enumerate(own):
            _refuse_hidden_modes(row, inputs, i, variable)
        sampled = [(_held if variable == "s" else _discrete)(row, sample_time) for row in rows]
        for p in (p for a, row, _ in sampled for p in (a, *row) if p):
            refuse_extreme_gain(p, "tf")
        size = len(rows)
        A = PolyMatrix(
            [a if i == j else ZERO for j in range(size)] for i, (a, _, _) in enumerate(sampled)
        )
        rest, error = PolyMatrix(row for _, row, _ in sampled), max(e for _, _, e in sampled)
        if variable == "z":  # Rows that share an unstable pole would each keep a copy of it.
            A, rest = left_fraction(*right_fraction(A, rest))
        B = rest.part(columns=slice(inputs))
        if B.at(0).degree >= 0:
            raise InputError("an entry passes u to y with no delay; give it a dead time", "tf")
        C = rest.part(columns=slice(inputs, None))
        shared_by = _shared_by([entry for row in own for entry in row], variable)
        loads = tuple(column if isinstance(column, int) else None for column in columns)
        return cls(A, B, C, sample_time, error, bool(shared_by), shared_by, loads)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return (self.H or self.B).shape[0], self.B.shape[1]

    @property
    def adds_to(self) -> tuple[int | None, ...]:
        """`loads`, with an entry for every w."""
        return self.loads or (None,) * self.C.shape[1]

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions about this plant on which every proved bound depends."""
        return tuple(_SHARED_BY[where] for where in self.shared_by if self.shared_pole)

    def poles(self) -> Complexes:
        return self.A.inverse()[1].poles()

    def with_gains(self, gains: Sequence[fmpq]) -> MatrixPlant:
        """The plant with the effect of each actuator, and of any w that adds to it, scaled."""
        if all(gain == 1 for gain in gains):
            return self

        def scaled(M: PolyMatrix, inputs: Iterable[int | None]) -> PolyMatrix:
            factors = [1 if j is None else gains[j] for j in inputs]
            return PolyMatrix([p * x for p, x in zip(row, factors, strict=True)] for row in M.rows)

        loads = [0 if i in self.undelayed else j for i, j in enumerate(self.adds_to)]
        B, C = scaled(self.B, range(len(gains))), scaled(self.C, loads)
        return replace(self, B=B, C=C, error=self.error * max(fmpq(1), *gains))

    @cached_property
    def left(self) -> MatrixPlant:
        """The plant without `H`, for design. Modes that y does not show are dropped."""
        if self.H is None:
            return self
        A, N = left_fraction(self.A, self.H, exact=not self.error)
        return replace(self, A=A, B=N @ self.B, C=N @ self.C, H=None)

    @cached_property
    def right(self) -> tuple[PolyMatrix, PolyMatrix]:
        """A_R and B_R of the coprime right fraction."""
        return right_fraction(self.left.A, self.left.B, exact=not self.error)


@lru_cache(maxsize=256)
def _as_matrices(plant: Plant) -> MatrixPlant:
    A, B, H, error = *(PolyMatrix([[p]]) for p in (plant.a, plant.b, ONE)), plant.error
    if plant.sensors and plant.continuous:
        sampler = hold(plant.continuous[1], rational(plant.sample_time))
        numerators = [x.continuous[0] for x in (plant, *plant.sensors) if x.continuous]
        transition, B, H, error = sampler.state_space(numerators, plant.delay)
        A = PolyMatrix.identity(B.shape[0]) - transition * Q
    elif plant.sensors:  # The states are u/a, and its earlier samples.
        numerators = [b.shifted(-plant.lag) for b in plant.numerators]
        size = max(map(len, numerators))
        earlier = ([{i: ONE, i - 1: -Q}.get(j, ZERO) for j in range(size)] for i in range(1, size))
        A = PolyMatrix([[plant.a, *[ZERO] * (size - 1)], *earlier])
        B = PolyMatrix([[Q**plant.lag], *[[ZERO]] * (size - 1)])
        H = PolyMatrix([[b[j]] for j in range(size)] for b in numerators)
    own = [None if plant.input_disturbance else plant.c, *(x.numerator for x in plant.feeds)]
    C = PolyMatrix([b if c is None else c for c in own] for (b,) in B.rows)
    loads = tuple(0 if c is None else None for c in own)
    undelayed = tuple(i for i, x in enumerate(plant.feeds, 1) if x.numerator and x.follows_gain)
    found = MatrixPlant(A, B, C, plant.sample_time, error, loads=loads, undelayed=undelayed)
    if not plant.feeds:
        return replace(found, H=H) if plant.sensors else found
    measured = [
        [[int(j == i) / feed.gain] for j in range(len(own))]
        for i, feed in enumerate(plant.feeds, start=1)
    ]
    D = PolyMatrix([*[[ZERO] * len(own)] * H.shape[0], *measured])
    return replace(found, H=H.above(PolyMatrix([[ZERO] * H.shape[1]] * len(measured))), D=D)


def _poles(entry: Transfer) -> Poly:
    """The denominator, ascending in s or z."""
    return entry.den.mirrored(entry.den.degree) if entry.variable == "q" else entry.den


def _multiple(denominators: Iterable[Poly]) -> Poly:
    common = ONE
    for den in denominators:
        common *= den // common.gcd(den)
    return common


def _refuse_high_order(den: Poly) -> None:
    if den.degree > MAX_ORDER:
        raise InputError(f"a row's order is above the limit of {MAX_ORDER}", "tf")


def _refuse_hidden_modes(row: Sequence[Transfer], inputs: int, output: int, variable: str) -> None:
    """`row` has an entry for each input, then for each disturbance."""
    poles = _multiple(map(_poles, row))
    if variable == "s":  # In s every test isolates the roots, which is slow at a high order.
        _refuse_high_order(poles)
    for j, entry in enumerate(row):
        try:
            refuse_shared_factor(entry.den, entry.num, entry.variable)
        except InputError as error:
            source = f"input {j}" if j < inputs else "a disturbance"
            raise InputError(f"from {source} to output {output}, {error.cause}", "tf") from None
    unreached = poles // _multiple(map(_poles, row[:inputs]))
    if has_unstable_root(unreached, variable):
        raise InputError(
            f"a disturbance of output {output} has {name_unstable_factor(unreached, variable)}, "
            "which no input reaches, so no controller can move it; give the disturbance only "
            "stable poles and those of its row",
            "tf",
        )


def _shared_by(entries: Sequence[Transfer], variable: str) -> tuple[str, ...]:
    shared = {first.gcd(second) for first, second in combinations(map(_poles, entries), 2)}
    found = {
        "entries": any(has_unstable_root(common, variable) for common in shared),
        "terms": any(entry.shared_pole for entry in entries),
    }
    return tuple(where for where, shares in found.items() if shares)


def _common(fractions: list[tuple[Poly, Poly]]) -> tuple[Poly, list[Poly]]:
    common = _multiple(den for _, den in fractions)
    _refuse_high_order(common)
    return common, [num * (common // den) for num, den in fractions]


def _refuse_improper(row: Sequence[Transfer]) -> None:
    for entry in row:
        if entry.den[0] == 0 if entry.variable == "q" else entry.num.degree > entry.den.degree:
            raise InputError("an entry is improper, so it would need future samples", "tf")


def _discrete(row: Sequence[Transfer], sample_time: float) -> tuple[Poly, list[Poly], fmpq]:
    _refuse_improper(row)
    if any(entry.delay for entry in row):
        raise InputError("an entry in z or q takes its dead time as a power of z or q", "tf")
    pairs = [
        (x.num, x.den)
        if x.variable == "q"
        else tuple(p.mirrored(x.den.degree) for p in (x.num, x.den))
        for x in row
    ]
    a, numerators = _common([(num, den) for num, den in pairs])
    return a / a[0], [b / a[0] for b in numerators], fmpq()


def _held(row: Sequence[Transfer], sample_time: float) -> tuple[Poly, list[Poly], fmpq]:
    _refuse_improper(row)
    h = rational(sample_time)
    if any(entry.delay > MAX_MATRIX_DELAY * sample_time for entry in row):
        raise InputError(f"a dead time is above {MAX_MATRIX_DELAY} samples", "tf")
    den, numerators = _common([(entry.num, entry.den) for entry in row])
    refuse_bad_sampling(den, sample_time)
    sampler = hold(den, h)
    found = [
        sampler.numerator(n, rational(x.delay) / h) for n, x in zip(numerators, row, strict=True)
    ]
    return sampler.a, [b for b, _ in found], max(sampler.a_error, *(error for _, error in found))
