"""Find the attempts for each scenario: replay those that a manifest stores, or search for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial

from flint import fmpq

from ....designer.models.closed_loop import MatrixLoop
from ....designer.models.scenario import by_window, meets
from ..kernel.certificate import conditions
from ..kernel.envelopes.clamped_loop import LoopTubes
from ..kernel.envelopes.envelope import REFUSALS, Attempt, ScenarioProof
from ..kernel.error_bounds import ErrorBounds, total
from ..kernel.sets.tubes import LONGEST_FILTER, LostError
from .attempts import CellRank, Refinement, Work
from .choices import Entry, read_entry, written_entry

Wanted = Mapping[str, Mapping[str, float]]  # scenario → one of `Envelope.figures` → its value
_FOR_SCENARIO, _FOR_STEP = Work(32e6, 6e6), Work(5e6, 0.0)
_AFTER_FAILURE = 1 / 6  # of that, once the verdict cannot be "proved"
NOT_ASKED = "none was asked for"
_FOR_ROUGH_BOX = 0.25e6


class Planner:
    """The kernel's `Plan` for one loop. `entries` collects what a manifest should store.

    Args:
        bounds: of the linear loop.
        wanted: stored figures. If they are missed, the search goes further than a build's would,
            since another processor's round-off leads it another way.
        stored: the `entries` of the build.
        effort: multiplies the work that a search may take. At 0 there is no search.
        broken: whether a run is known to break a requirement. Any envelope will then do.
    """

    def __init__(
        self,
        bounds: ErrorBounds,
        wanted: Wanted,
        stored: Sequence[Entry] = (),
        effort: float = 1.0,
        broken: bool = False,
    ) -> None:
        self._bounds, self._wanted, self._stored = bounds, wanted, iter(stored)
        self._effort, self._broken = effort, broken
        self._share = _AFTER_FAILURE if broken else 1.0
        self.entries = list[Entry]()
        self.out_of_work = list[str]()  # the scenarios that more effort might prove

    def __call__(self, proof: ScenarioProof) -> list[Attempt]:
        wanted, entry = self._wanted.get(proof.scenario.name, {}), next(self._stored, None)
        rank = partial(_rank, proof, wanted)
        try:
            if not (wanted or self._effort):
                raise LostError(NOT_ASKED)
            idle = not proof.scenario.requirements and self._is_conditional
            work = self._work.times(self._effort * (_AFTER_FAILURE if idle else self._share))
            work = self._work.for_stored_claims() if wanted else work
            if isinstance(entry, str) and not wanted:  # Nothing is claimed, so nothing is tried.
                raise LostError(entry)
            with suppress(*REFUSALS):
                attempts = read_entry(entry)
                list(proof.tried(attempts, work.most))
                if (tubes := proof.tubes(attempts)) and not rank(tubes).missed_stored:
                    self.entries.append(written_entry(attempts))
                    return attempts
            attempts = self._searched(proof, rank, work)
        except REFUSALS as error:
            self.entries.append(str(error))
            self._share = _AFTER_FAILURE
            raise
        self.entries.append(written_entry(_fewest(proof, attempts)))
        return attempts

    @cached_property
    def _is_conditional(self) -> bool:
        """Whether a step beside the scenarios already keeps the verdict from "proved"."""
        bounds, model = self._bounds, self._bounds.model
        both = model.scenarios and model.claims_step
        return bool(both and conditions(bounds, bounds.totals(fmpq(1))))

    @cached_property
    def _work(self) -> Work:
        """Little for a default step whose envelope cannot narrow, or not in the samples it has."""
        model, bounds = self._bounds.model, self._bounds
        if model.scenarios:
            return _FOR_SCENARIO
        loop = MatrixLoop.of(model.plant, bounds.program.law)
        at_rest, (y,), (u,) = bounds.totals(fmpq()), model.outputs, model.inputs
        restless = 2 * float(total(at_rest.control)[0]) > u.span
        swamped = float(total(at_rest.tracking_error)[0]) > y.step
        if restless or swamped or loop.noise[0][0].lifetime(0.1) > LONGEST_FILTER:
            return Work(min(_FOR_ROUGH_BOX * len(bounds.boxes), _FOR_STEP.most), 0.0, rough=True)
        return _FOR_STEP

    def _margins(self, size: float) -> list[float]:
        """Guesses of how far y leaves setpoints that span `size`. A float's errors grow with it."""
        span, bounds = self._bounds.model.outputs[0].span, self._bounds
        if not bounds.program.format.is_float:
            return [10 * span]
        linear = float(total(bounds.totals(fmpq()).tracking_error)[0])
        guesses = size / 2 + 2 * linear + span / 1000, 4 * (size + linear) + span / 10
        return [*(guess for guess in guesses if guess < 10 * span), 10 * span]

    def _searched(self, proof: ScenarioProof, rank: partial[CellRank], work: Work) -> list[Attempt]:
        for margin in self._margins(proof.span[1] - proof.span[0]):
            search, last = Refinement(proof, margin, rank, work), None
            for last in search:
                if self._broken or not rank(last).missed:
                    search.allowed = min(search.allowed, search.spent + work.for_tightness)
            if not last or rank(last).missed:
                self._share = _AFTER_FAILURE
                self.out_of_work += [proof.scenario.name] * search.out_of_work
            if last:
                return search.made
            work = work._replace(most=work.most - search.spent)
            if not search.escaped:
                break
        raise LostError(search.failure)


def _rank(proof: ScenarioProof, wanted: Mapping[str, float], tubes: LoopTubes) -> CellRank:
    scenario, model, figures = proof.scenario, proof.bounds.model, proof.measured(tubes).figures
    missed, stored = (
        [x for x, limit in limits.items() if x in figures and not meets(x, figures[x], limit)]
        for limits in (scenario.requirements, wanted)
    )
    sensors = *model.outputs, *model.sensors
    spans = {f"{x.name}_{end}": x.span for x in sensors for end in ("min", "max")}
    spans |= by_window(sensors[0].span for _ in scenario.within)
    distances = (abs(figures[x] - scenario.requirements[x]) / spans.get(x, 1.0) for x in missed)
    shortfall = sum(x for name, x in zip(missed, distances, strict=True) if name != "settling_time")
    lost = len(stored) + bool(proof.misread(tubes))
    return CellRank(len(missed) + lost, figures["overshoot"], shortfall, lost * bool(wanted))


def _fewest(proof: ScenarioProof, attempts: list[Attempt]) -> list[Attempt]:
    """Leave out each attempt that no stated figure needs, so that a replay is quick."""

    def stated(kept: list[Attempt]) -> object:
        if not (tubes := proof.tubes(kept)):
            return None
        envelope = proof.measured(tubes)
        figures = envelope.figures, envelope.widened(proof.bounds.model).figures
        return figures, tubes.linear, proof.misread(tubes)

    whole = stated(attempts)
    for attempt in attempts[::-1] if len(attempts) > len(proof.bounds.boxes) else ():
        if stated(fewer := [x for x in attempts if x != attempt]) == whole:
            attempts = fewer
    return attempts
