"""Pick the cheapest implementation that keeps the certificate and loses little performance."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...designer.analysis.limit_measurement import measure_limits
from ...designer.analysis.loop import Loop, contraction
from ...designer.errors import InfeasibleError, UnstableError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import Law
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem
from ...designer.models.structure import Design
from ...designer.multivariable.design import MatrixDesign
from ...designer.plants.plant import Plant
from ...designer.plants.uncertainty import CERTAIN
from ..emit.options import NARROW_TARGETS
from ..proof.kernel.certificate import BOUNDS, Certificate
from ..proof.strategy.prover import certify_linear, completed
from ..structure.formats import Scaling, scale
from ..structure.implementation import Code, Program
from .candidates import candidates, fits
from .comparison import TOLERANCE, Comparison

_log = logging.getLogger(__name__)
_ROUNDING = ("actuator_quantisation", "arithmetic")


@dataclass(frozen=True)
class Choice:
    implementation: Code
    certificate: Certificate
    notes: tuple[str, ...] = ()


def implement(
    problem: Problem | LoopModel,
    design: Design | MatrixDesign,
    format_name: str = "float32",
    accumulator: int | None = None,
    target: str | None = None,
) -> Choice:
    """Round a design for a signal type, and certify the result.

    Args:
        problem: the plants, signals and limits. It needs `signals`.
        design: a design method's result. If its loop is unstable, the certificate has a `failure`.
        format_name: "int16", "int32", "float32" or "float64".
        accumulator: the widest integer sum, 32 or 64 bits; by default 64.
        target: the processor. On a small one, int16 gets weights that need no 64-bit product.

    Raises:
        InfeasibleError: every rounding loses what the design had.
    """
    choice = rounded_design(problem, design, format_name, accumulator, target)
    return replace(choice, certificate=completed(choice.certificate))


def rounded_design(
    problem: Problem | LoopModel,
    design: Design | MatrixDesign,
    format_name: str,
    accumulator: int | None,
    target: str | None,
) -> Choice:
    """`implement`, with only the certificate of `certify_linear`."""
    _log.info("rounding for %s, and proving the linear bounds", format_name)
    model = problem.model
    scaling, search = scale(model, format_name), _Search(model, design, target in NARROW_TARGETS)
    choice = search.best(scaling, accumulator or 64)
    if choice is None:
        raise InfeasibleError(search.advice(scaling, accumulator or 64))
    if not choice.certificate.failure:
        _refuse_coarse_signals(model, scaling, choice.certificate)
    return choice


@dataclass(frozen=True)
class _Search:
    model: LoopModel
    design: Design | MatrixDesign
    narrow: bool

    @cached_property
    def _loops(self) -> list[MatrixLoop]:
        return [MatrixLoop.of(plant, self.design.controller) for plant in self.model.extremes()]

    @cached_property
    def _missed(self) -> set[str]:
        """The limits that the design itself misses; rounding is not to blame for those."""
        return self._misses(self.design.controller)

    def _misses(self, controller: Law) -> set[str]:
        try:
            return {m.name for m in measure_limits(self.model, controller) if not m.met}
        except UnstableError:
            return {"stability"}

    def best(self, scaling: Scaling, widest: int) -> Choice | None:
        """The first candidate that loses little, else the one that loses least."""
        narrow = self.narrow and scaling.format.bits == 16
        options = candidates(self.model, self.design, scaling, widest, narrow)
        if not all(loop.stable for loop in self._loops):
            fitting = [each for each in options if all(map(fits, each.channels))]
            return (
                Choice(fitting[-1].code, certify_linear(self.model, fitting[-1]))
                if fitting
                else None
            )
        comparison = Comparison(self._loops, self.model.limits.all_bands)
        plain = Comparison(self._loops, ())
        if comparison.crosses_limit:
            comparison = plain  # The design itself is on or beyond a limit.
        seen, spare = set(), []
        for candidate in options:
            if candidate in seen:
                continue
            seen.add(candidate)
            candidate = comparison.improved(candidate)
            if comparison.score(candidate) > TOLERANCE:
                spare.append(((plain.score(candidate), math.inf), candidate))
            elif nominal := self._screened(candidate):
                choice = self._quiet(scaling, nominal) and self._kept(candidate, nominal)
                if choice and not (
                    choice.certificate.failure or self._marginal(choice.certificate)
                ):
                    return choice
                rounding = float(nominal.each("steady_error", *_ROUNDING).sum())
                spare.append(((TOLERANCE, rounding), candidate))
        for (change, _), candidate in sorted(spare, key=lambda entry: entry[0])[:3]:
            nominal = self._screened(candidate) if change <= 5 * TOLERANCE else None
            if nominal and (choice := self._kept(candidate, nominal)):
                note = f"rounding changes the loop's responses by up to {100 * change:.1f} %"
                return replace(choice, notes=(note,) if change > TOLERANCE else ())
        return None

    def _screened(self, candidate: Program) -> Certificate | None:
        """The certificate for the nominal plant, if the candidate keeps the design's promises."""
        design, plant = self.design, self.model.plant
        if isinstance(design, Design) and isinstance(plant, Plant):
            loops = (MatrixLoop(loop.plant, candidate.law) for loop in self._loops)
            if design.super_stable and any(contraction(loop.k) >= 1 for loop in loops):
                return None
            poles = design.controller.R.poles()
            tones = np.angle(poles[(np.abs(np.abs(poles) - 1) < 1e-12) & (poles.imag > 0)])
            forward, back = Loop(plant, candidate.channels[0].controller).gain(np.asarray(tones))
            if (np.abs(back) > 1e-4 * np.abs(forward)).any():  # The internal model is detuned.
                return None
        certificate = certify_linear(replace(self.model, uncertainty=CERTAIN), candidate)
        return None if certificate.failure else certificate

    def _quiet(self, scaling: Scaling, certificate: Certificate) -> bool:
        """Whether rounding adds little to what the signals' own resolution already costs."""
        if scaling.format.is_float:
            arithmetic = certificate.each("steady_error", "arithmetic")
            others = certificate.each("steady_error") - arithmetic
            steps, spans = [y.step for y in self.model.outputs], [u.span for u in self.model.inputs]
            in_u = certificate.each("control", "arithmetic") / spans
            return bool((arithmetic <= 5e-4 * (others + steps)).all() and (in_u <= 0.01).all())
        counts = [float(y.lsb) for y in scaling.outputs], [3 * float(u.lsb) for u in scaling.inputs]
        triples = zip(("steady_error", "control"), counts, certificate.plain_rounding, strict=True)
        return all(
            (certificate.each(bound, *_ROUNDING) <= np.maximum(few, 1.5 * np.array(plain))).all()
            for bound, few, plain in triples
        )

    def _kept(self, candidate: Program, nominal: Certificate) -> Choice | None:
        """The full certificate, unless rounding has pushed the loop over a limit."""
        missed = self._misses(candidate.controller)
        if missed and not missed <= self._missed:
            return None
        certain = self.model.uncertainty == CERTAIN
        return Choice(candidate.code, nominal if certain else certify_linear(self.model, candidate))

    def _marginal(self, certificate: Certificate) -> bool:
        """Whether less rounding could turn a missed bound, or a condition, into a proof."""
        targets = {name: getattr(self.model.limits, name) or math.inf for name in BOUNDS[:2]}
        targets["control"] = [abs(u.rest) + u.headroom for u in self.model.inputs]
        excesses = ((name, certificate.each(name) - target) for name, target in targets.items())
        return any(
            ((x > 0) & (x < certificate.each(name, *_ROUNDING))).any() for name, x in excesses
        )

    def advice(self, scaling: Scaling, widest: int) -> str:
        kind, model = scaling.format, self.model
        cause = f"no rounding of this controller for {kind.name} keeps the loop as designed"
        if widest < 64 and not kind.is_float and self.best(scaling, 64):
            return f"{cause} in {widest}-bit sums; 64 bits would, so remove code.accumulator"
        outputs = tuple(replace(y, lsb=None) for y in model.outputs)
        inputs = tuple(replace(u, lsb=None) for u in model.inputs)
        for name, bits in (("int32", 32), ("float32", 24), ("float64", 53)):
            other = scale(replace(model, outputs=outputs, inputs=inputs), name)
            if other != scaling and self.best(other, 64):
                return f'{cause}; format = "{name}" ({bits} bits) would, with its default scaling'
        return f"{cause}, nor for any other format; change the order, or lower the sample rate"


def _refuse_coarse_signals(model: LoopModel, scaling: Scaling, certificate: Certificate) -> None:
    """Refuse a format whose resolution alone breaks a limit, or swamps the range of a y."""
    kind, limits = scaling.format, [(name, getattr(model.limits, name)) for name in BOUNDS[:2]]
    # With a float, y_lsb and u_lsb describe the hardware, which no format can improve.
    sources = ("arithmetic",) if kind.is_float else ("sensor_quantisation", *_ROUNDING)
    targets = [each for each in limits if each[1] is not None]
    if not model.arrays:  # A matrix spec that swamps a range still builds, with a warning.
        targets.append(("steady_error", None))
    for (bound, limit), (j, y) in product(targets, enumerate(model.outputs)):
        rounding = certificate.each(bound, *sources)[j]
        room = y.span if limit is None else limit - (certificate.each(bound)[j] - rounding)
        if 0 < room < rounding:
            more = math.ceil(math.log2(rounding / room))
            counts = max(abs(x - y.offset) for x in y.range) / float(scaling.outputs[j].lsb)
            used = kind.precision or math.ceil(math.log2(counts)) + 1
            target = y.its("range") if limit is None else f"limits.{bound} = {limit:g}"
            raise InfeasibleError(
                f"rounding in {kind.name} alone adds {rounding:.3g} to {bound}{y.at}, too much for "
                f"{target}; {used + more} bits would do, {more} more than now in both y and u, so "
                "use a wider format, narrower ranges, or fewer units per count"
            )
