"""Pick the cheapest implementation that keeps the certificate and loses little performance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...designer.analysis.limit_measurement import measure, sampled_loops
from ...designer.analysis.loop import Loop, contraction
from ...designer.errors import InfeasibleError, UnstableError
from ...designer.methods.structure import Design
from ...designer.models.controller import Controller
from ...designer.models.problem import Problem
from ...designer.plants.uncertainty import CERTAIN
from ...designer.polynomials.delta_basis import delta_basis
from ..proof.certificate import Certificate, certify, require_signals
from ..proof.overflow import Sizes, overflows, ranges
from ..structure.formats import Scaling, scale
from ..structure.implementation import Implementation
from .anti_windup import windup_polynomial
from .comparison import TOLERANCE, Comparison, Widths, rounded_floats, rounded_integers

_WIDTHS = (Widths(32, 32, False), Widths(64, 32, False), Widths(64, 32, True), Widths(64, 64, True))
_ROUNDING = ("actuator_quantisation", "arithmetic")
_QUANTISATION = ("sensor_quantisation", *_ROUNDING)


@dataclass(frozen=True)
class Choice:
    implementation: Implementation
    certificate: Certificate
    notes: tuple[str, ...] = ()


def implement(
    problem: Problem, design: Design, format_name: str = "float32", accumulator: int | None = None
) -> Choice:
    """Round a design for a signal type, and certify the result.

    `accumulator` (32 or 64) caps the width of integer sums. Raises `InfeasibleError` if rounding
    loses what the design had. A design that is itself unstable gets a failed certificate.
    """
    scaling = scale(require_signals(problem), problem.plant.sample_time, format_name)
    search = _Search(problem, design)
    choice = search.best(scaling, accumulator or 64)
    if choice is None:
        raise InfeasibleError(search.advice(scaling, accumulator or 64))
    _refuse_coarse_signals(problem, choice)
    return choice


def candidates(design: Design, scaling: Scaling, widest: int) -> Iterator[Implementation]:
    """From the cheapest to run to the dearest."""
    controller = design.controller
    order, least = max(controller.order, 1), controller.integrators
    counts = sorted({least, min(least + 1, order), max(min(order, 12), least)})
    forms = [
        Implementation.unrounded(
            controller, windup_polynomial(controller, delta_basis(order, count)), scaling, count
        )
        for count in counts
    ]
    if scaling.format.is_float:
        yield from (rounded_floats(form, carry=False) for form in forms)
        yield from (rounded_floats(form, carry=True) for form in forms if form.accumulating)
        return
    for widths in _WIDTHS:
        for form in forms if widths.accumulator <= widest else []:
            for graded in (False, True) if form.accumulating and order > 1 else (False,):
                for spare in range(3):
                    found = rounded_integers(form, widths, graded, spare)
                    if found is None or _fits(found):
                        break
                if found:
                    yield found


def _fits(implementation: Implementation) -> bool:
    try:
        return not overflows(
            implementation, ranges(implementation, Sizes.any_input(implementation))
        )
    except UnstableError:
        return False


def _share(certificate: Certificate, bound: str, sources: tuple[str, ...]) -> float:
    return sum(certificate.budget[bound][source] for source in sources)


@dataclass(frozen=True)
class _Search:
    problem: Problem
    design: Design

    @cached_property
    def _loops(self) -> list[Loop]:
        problem = self.problem
        members = problem.uncertainty.members(problem.plant, delays=2)
        return [Loop(member, self.design.controller) for member in members]

    @cached_property
    def _missed(self) -> set[str]:
        """The limits that the design itself misses; rounding is not to blame for those."""
        return self._misses(self.design.controller)

    def _misses(self, controller: Controller) -> set[str]:
        problem = self.problem
        loops = sampled_loops(problem.plant, problem.uncertainty, controller)
        try:
            found = measure(loops, problem.limits, problem.step, problem.uncertainty)
            return {m.name for m in found if not m.met}
        except UnstableError:
            return {"stability"}

    def best(self, scaling: Scaling, widest: int) -> Choice | None:
        """The first candidate that loses little, else the one that loses least."""
        if not all(loop.stable for loop in self._loops):
            fitting = [c for c in candidates(self.design, scaling, widest) if _fits(c)]
            return Choice(fitting[-1], certify(self.problem, fitting[-1])) if fitting else None
        bands = self.problem.limits.all_bands
        comparison = Comparison(self._loops, bands)
        plain = Comparison(self._loops, ())
        if comparison.crosses_limit:
            comparison = plain  # The design itself is on or beyond a limit.
        seen, spare = set(), []
        for candidate in candidates(self.design, scaling, widest):
            if candidate in seen:
                continue
            seen.add(candidate)
            if not scaling.format.is_float:
                candidate = comparison.improved(candidate)
            if comparison.score(candidate) > TOLERANCE:
                spare.append(((plain.score(candidate), math.inf), candidate))
            elif nominal := self._screened(candidate):
                choice = self._quiet(candidate, nominal) and self._kept(candidate, nominal)
                if choice and not choice.certificate.failure and not self._marginal(choice):
                    return choice
                spare.append(((TOLERANCE, _share(nominal, "steady_error", _ROUNDING)), candidate))
        for (change, _), candidate in sorted(spare, key=lambda entry: entry[0])[:3]:
            nominal = self._screened(candidate) if change <= 5 * TOLERANCE else None
            if nominal and (choice := self._kept(candidate, nominal)):
                note = f"rounding changes the loop's responses by up to {100 * change:.1f} %"
                return replace(choice, notes=(note,) if change > TOLERANCE else ())
        return None

    def _screened(self, candidate: Implementation) -> Certificate | None:
        """The certificate for the nominal plant, if the candidate keeps the design's promises."""
        designed, rounded = self.design.controller, candidate.controller
        if self.design.super_stable and any(
            contraction(rounded.characteristic(loop.plant)) >= 1 for loop in self._loops
        ):
            return None
        poles = designed.R.poles()
        tones = np.angle(poles[(np.abs(np.abs(poles) - 1) < 1e-12) & (poles.imag > 0)])
        forward, back = Loop(self.problem.plant, rounded).gain(np.asarray(tones))
        if (np.abs(back) > 1e-4 * np.abs(forward)).any():  # The internal model is detuned.
            return None
        certificate = certify(replace(self.problem, uncertainty=CERTAIN), candidate)
        return None if certificate.failure else certificate

    def _quiet(self, candidate: Implementation, certificate: Certificate) -> bool:
        """Whether rounding adds little to what the signals' own resolution already costs."""
        y, u = (_share(certificate, bound, _ROUNDING) for bound in ("steady_error", "control"))
        if candidate.format.is_float:
            arithmetic = certificate.budget["steady_error"]["arithmetic"]
            steady = certificate.bounds["steady_error"] - arithmetic
            return arithmetic <= 5e-4 * (self.problem.step + steady)
        plain_y, plain_u = certificate.plain_rounding
        y_lsb, u_lsb = float(candidate.scaling.y_lsb), float(candidate.scaling.u_lsb)
        return y <= max(y_lsb, 1.5 * plain_y) and u <= max(3 * u_lsb, 1.5 * plain_u)

    def _kept(self, candidate: Implementation, nominal: Certificate) -> Choice | None:
        """The full certificate, unless rounding has pushed the loop over a limit."""
        missed = self._misses(candidate.controller)
        if missed and not missed <= self._missed:
            return None
        certain = self.problem.uncertainty == CERTAIN
        return Choice(candidate, nominal if certain else certify(self.problem, candidate))

    def _marginal(self, choice: Choice) -> bool:
        """Whether less rounding could turn a missed bound, or a condition, into a proof."""
        certificate, signals = choice.certificate, require_signals(self.problem)
        limits = self.problem.limits
        targets = {
            "tracking_error": limits.tracking_error,
            "steady_error": limits.steady_error,
            "control": abs(signals.u_rest) + signals.headroom,
        }
        return any(
            0 < certificate.bounds[bound] - target < _share(certificate, bound, _ROUNDING)
            for bound, target in targets.items()
            if target is not None
        )

    def advice(self, scaling: Scaling, widest: int) -> str:
        kind = scaling.format
        cause = f"no rounding of this controller for {kind.name} keeps the loop as designed"
        if widest < 64 and not kind.is_float and self.best(scaling, 64):
            return f"{cause} in {widest}-bit sums; 64 bits would, so remove code.accumulator"
        signals = replace(require_signals(self.problem), y_lsb=None, u_lsb=None)
        for name, bits in (("int32", 32), ("float32", 24), ("float64", 53)):
            other = scale(signals, self.problem.plant.sample_time, name)
            if other != scaling and self.best(other, 64):
                return f'{cause}; format = "{name}" ({bits} bits) would, with its default scaling'
        return f"{cause}, nor for any other format; lower the order or the sample rate"


def _refuse_coarse_signals(problem: Problem, choice: Choice) -> None:
    """Refuse a format whose resolution alone breaks a limit, or swamps y_range."""
    certificate, scaling = choice.certificate, choice.implementation.scaling
    if certificate.failure:
        return
    signals, limits = require_signals(problem), problem.limits
    targets = [(bound, getattr(limits, bound)) for bound in ("tracking_error", "steady_error")]
    # With a float, y_lsb and u_lsb describe the hardware, which no format can improve.
    sources = ("arithmetic",) if scaling.format.is_float else _QUANTISATION
    for bound, limit in [*(t for t in targets if t[1] is not None), ("steady_error", None)]:
        share = _share(certificate, bound, sources)
        room = signals.y_span if limit is None else limit - (certificate.bounds[bound] - share)
        if 0 < room < share:
            more = math.ceil(math.log2(share / room))
            kind = scaling.format
            counts = max(abs(x - signals.y_offset) for x in signals.y_range) / float(scaling.y_lsb)
            used = kind.precision or math.ceil(math.log2(counts)) + 1
            target = "y_range" if limit is None else f"limits.{bound} = {limit:g}"
            raise InfeasibleError(
                f"rounding in {kind.name} alone adds {share:.3g} to {bound}, too much for "
                f"{target}; {used + more} bits would do, {more} more than now in both y and u, so "
                "use a wider format, narrower ranges, or a smaller y_lsb and u_lsb"
            )
