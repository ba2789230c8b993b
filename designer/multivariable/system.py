"""The plant A y = B u + C w, the controller R u = S r − T y, and their loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from flint import fmpq

from ..errors import InputError
from ..plant import MAX_DELAY_SAMPLES, MAX_ORDER, hold, refuse_shared_factor
from ..poly import ONE, ZERO, Poly, rational
from ..series import Inverse, Response, invert, is_stable
from ..transfer import Transfer
from .fractions import left_fraction, right_fraction
from .matrix import PolyMatrix

MAX_CHANNELS = 8


@dataclass(frozen=True)
class MatrixPlant:
    """A(0) = I and B(0) = 0. `error` bounds the ℓ1 error of each entry from sampling."""

    A: PolyMatrix
    B: PolyMatrix
    C: PolyMatrix
    sample_time: float
    error: fmpq
    shared_pole: bool = False  # an unstable pole is in several entries, and may have been merged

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
        live = [entry for row in entries for entry in row if entry.num]
        for entry in live:
            _refuse_hidden_pole(entry)
        sampled = [(_held if True in kinds else _discrete)(row, sample_time) for row in rows]
        size = len(rows)
        A = PolyMatrix(
            [a if i == j else ZERO for j in range(size)] for i, (a, _, _) in enumerate(sampled)
        )
        rest, error = PolyMatrix(row for _, row, _ in sampled), max(e for _, _, e in sampled)
        if True not in kinds:  # Rows that share an unstable pole would each keep a copy of it.
            A, rest = left_fraction(*right_fraction(A, rest))
        B = rest.part(columns=slice(inputs))
        if B.at(0).degree >= 0:
            raise InputError("an entry passes u to y with no delay; give it a dead time", "tf")
        shared = any(_share_unstable_pole(*pair) for pair in combinations(live, 2))
        return cls(A, B, rest.part(columns=slice(inputs, None)), sample_time, error, shared)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.B.shape

    @cached_property
    def right(self) -> tuple[PolyMatrix, PolyMatrix]:
        """A_R and B_R of the coprime right fraction."""
        return right_fraction(self.A, self.B, exact=not self.error)


def _in_s_or_z(entry: Transfer) -> tuple[Poly, Poly]:
    if entry.variable != "q":
        return entry.den, entry.num
    return entry.den.mirrored(entry.den.degree), entry.num.mirrored(entry.num.degree)


def _refuse_hidden_pole(entry: Transfer) -> None:
    refuse_shared_factor(*_in_s_or_z(entry), "s" if entry.variable == "s" else "z")


def _share_unstable_pole(first: Transfer, second: Transfer) -> bool:
    common = _in_s_or_z(first)[0].gcd(_in_s_or_z(second)[0])
    reverse = common.mirrored(common.degree)
    if first.variable == "s":
        return bool(common.delay or any(p.real >= -1e-12 * abs(p) for p in reverse.poles()))
    return not is_stable(reverse)


def _common(fractions: list[tuple[Poly, Poly]]) -> tuple[Poly, list[Poly]]:
    common = ONE
    for _, den in fractions:
        common *= den // common.gcd(den)
    if common.degree > MAX_ORDER:
        raise InputError(f"a row's order is above the limit of {MAX_ORDER}", "tf")
    return common, [num * (common // den) for num, den in fractions]


def _refuse_improper(row: Sequence[Transfer]) -> None:
    for entry in row:
        if entry.den[0] == 0 if entry.variable == "q" else entry.num.degree > entry.den.degree:
            raise InputError("an entry is improper, so it would need future samples", "tf")


def _discrete(row: Sequence[Transfer], sample_time: float) -> tuple[Poly, list[Poly], fmpq]:
    _refuse_improper(row)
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
    if any(entry.delay > MAX_DELAY_SAMPLES / 100 * sample_time for entry in row):
        raise InputError(f"a dead time is above {MAX_DELAY_SAMPLES // 100} samples", "tf")
    den, numerators = _common([(entry.num, entry.den) for entry in row])
    sampler = hold(den, h)
    found = [
        sampler.numerator(n, rational(x.delay) / h) for n, x in zip(numerators, row, strict=True)
    ]
    return sampler.a, [b for b, _ in found], max(sampler.a_error, *(error for _, error in found))


@dataclass(frozen=True)
class MatrixController:
    """R(q) u = S(q) r − T(q) y with R(0) = I."""

    R: PolyMatrix
    T: PolyMatrix
    S: PolyMatrix

    @property
    def order(self) -> int:
        return max(self.R.degree, self.T.degree, self.S.degree)

    @property
    def integrators(self) -> int:
        """How often 1 − q divides all of R."""
        return min(p.integrators() for row in self.R.rows for p in row if p)


@dataclass(frozen=True)
class MatrixLoop:
    """[A −B; T R]·[y; u] = [C w; S r]. Responses have a row for each y, then for each u.

    They raise `UnstableError` unless the determinant, and so every mode, is proved stable.
    """

    plant: MatrixPlant
    controller: MatrixController

    @cached_property
    def _solved(self) -> tuple[PolyMatrix, Poly]:
        plant, law = self.plant, self.controller
        N, k = plant.A.beside(-plant.B).above(law.T.beside(law.R)).inverse()
        return N * (1 / k[0]), k / k[0]

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self._solved[1])

    @property
    def from_plant(self) -> PolyMatrix:
        """The numerators for a signal that is added to A·y."""
        return self._solved[0].part(columns=slice(self.plant.shape[0]))

    @property
    def from_controller(self) -> PolyMatrix:
        """The numerators for a signal that is added to R·u."""
        return self._solved[0].part(columns=slice(self.plant.shape[0], None))

    def impulses(self, numerators: PolyMatrix) -> list[list[Response]]:
        return [[self.inverse.impulse(n) for n in row] for row in numerators.rows]

    @cached_property
    def disturbance(self) -> list[list[Response]]:
        return self.impulses(self.from_plant @ self.plant.C)

    @cached_property
    def noise(self) -> list[list[Response]]:
        return self.impulses(self.from_controller @ -self.controller.T)

    @cached_property
    def steps(self) -> list[list[Response]]:
        """y − r and u after a unit step in each reference."""
        rows, k = (self.from_controller @ self.controller.S).rows, self.inverse.k
        return [
            [self.inverse.step(n - k if i == j else n) for j, n in enumerate(row)]
            for i, row in enumerate(rows)
        ]

    @property
    def l1(self) -> float:
        """The largest |y_i| for all |w_j| ≤ 1."""
        outputs = self.disturbance[: self.plant.shape[0]]
        return float(max(sum((response.l1 for response in row), fmpq()) for row in outputs))
