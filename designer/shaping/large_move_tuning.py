"""Tune the prefilter S together with the anti-windup, for moves that saturate the actuator.

The linear design makes S as bold as the limits allow, so that a large move uses the whole actuator.
That is best for a lag. A resonant or unstable plant must be braked as well, and a search on
simulated moves then finds a better S among those that keep the limits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..analysis.limit_measurement import LEAST_OVERSHOOT
from ..analysis.loop import Loop
from ..models.limits import OVERSHOOT, first_sample
from ..polynomials.delta_basis import combine, delta_basis
from ..polynomials.poly import DIFFERENCE, Floats, Poly
from ..polynomials.rationals import binary
from ..saturation.anti_windup import Prefilters, TunedWindup, WindupSearch
from ..saturation.large_moves import persistent_error
from ..workers import each
from .exact_check import evaluate_exactly
from .order_search import OrderSearch, SearchResult
from .scenario_limits import AFTER_MOVES, USED
from .trust_region import Effort

_BOLDNESS = (0.6, 0.3, 0.0)  # of the gentler prefilters from which the search also starts
_INSIDE, _INSIDE_BAND = 0.99, 0.98  # of a limit, since only some of the samples are compared
_START = Effort(12, 5e-3, radius=0.5)  # a start for the random search need only be roughly right
_COMPARED = 4_000  # samples of each linear response


def tuned(search: OrderSearch, found: SearchResult) -> TunedWindup | None:
    """Tune the anti-windup, and S from its boldest value in `found`; None if they cannot be."""
    requirements, structure = found.requirements, search.structure
    if (windups := WindupSearch.of(requirements.problem.model, found.controller)) is None:
        return None
    plain = windups.tuned()
    fixed = structure.dof == 1 or requirements.objective == "peak-error"
    if fixed or not (plain.missed or (windups.is_brief and not windups.is_fast(plain.observer))):
        return plain
    if (prefilters := _prefilters(search, found)) is None:
        return plain
    both = windups.tuned(prefilters, plain.observer)
    evaluation = evaluate_exactly(_unbounded(found).requirements, both.controller, True)
    return both if evaluation.rank.misses <= found.evaluation.rank.misses else plain


def _unbounded(found: SearchResult, boldness: float = 1.0) -> SearchResult:
    defaults = {x: value for x, value in found.requirements.defaults.items() if x != "control_peak"}
    requirements = replace(found.requirements, defaults=defaults, boldness=boldness)
    return replace(found, requirements=requirements)


def _gentler(search: OrderSearch, found: SearchResult) -> Poly:
    return search.prefilter(found, found.controller, _START)[0].S


def _prefilters(search: OrderSearch, found: SearchResult) -> Prefilters | None:
    structure, controller = search.structure, found.controller
    problem, factor = found.requirements.problem, structure.followed
    factor = factor if factor.degree else DIFFERENCE
    if (degree := structure.s_degree - factor.degree) < 0 or structure.s_degree > controller.order:
        return None
    basis = [factor * p for p in delta_basis(degree, degree)]
    loops = [Loop(plant, controller) for plant in found.requirements.plants]
    count = min(loops[0].error.length + 1, 50 * _COMPARED)
    samples = np.unique(np.geomspace(1, count, min(count, _COMPARED)).astype(int)) - 1

    def response(loop: Loop, change: Poly) -> Floats:
        """What a change of S adds to r − y."""
        return np.asarray(loop.inverse.step(-loop.plant.b * change).samples(count)[samples])

    slopes = np.array([[response(loop, p) for loop in loops] for p in basis])
    errors = np.array([loop.error.samples(count)[samples] for loop in loops])
    # In these coordinates, a unit change moves the nominal response by about a tenth of the step.
    sizes = np.abs(slopes[:, 0]).max(axis=1)
    axes, strengths, _ = np.linalg.svd(slopes[:, 0] / sizes[:, None], full_matrices=False)
    mixes = (axes / np.maximum(strengths, 1e-9 * strengths[0])).T / sizes
    mixes *= 0.1 / np.abs(mixes @ slopes[:, 0]).max(axis=1, keepdims=True)
    slopes = np.tensordot(mixes, slopes, axes=1)
    tasks = [(search, _unbounded(found, x)) for x in _BOLDNESS]
    gentler = list(each(_gentler, tasks))
    targets = np.array([response(loops[0], S - controller.S) for S in (controller.S, *gentler)])
    starts = np.linalg.lstsq(slopes[:, 0].T, targets.T, rcond=None)[0].T
    # Each is a factor on r − y, the sample from which it counts, and the most that it may give.
    limits, h = problem.limits, problem.plant.sample_time
    overshoot = OVERSHOOT if limits.overshoot is None else max(limits.overshoot, LEAST_OVERSHOOT)
    rows = [(-1.0, 0, _INSIDE * overshoot)]
    if limits.settling_time is not None:
        due = first_sample(limits.settling_time, h)
        rows += [(side, due, _INSIDE_BAND * limits.settling_band) for side in (1.0, -1.0)]
    margin = max(persistent_error(problem.model, loop) for loop in loops)
    for x in found.requirements.demands.get(AFTER_MOVES, ()):
        room = _INSIDE * USED[AFTER_MOVES] * x.room - margin * x.disturbed
        rows += [(x.size, x.start, room)] * (x.response == "error")

    def peaks(weights: Floats) -> Floats:
        each = errors + np.tensordot(weights, slopes, axes=1)
        parts = (x * each[..., np.searchsorted(samples, start) :] for x, start, _ in rows)
        return np.array([part.max(axis=(1, 2), initial=0.0) for part in parts]).T

    most = np.maximum([limit for _, _, limit in rows], peaks(0 * starts[:1])[0] * (1 + 1e-9))
    directions = [combine(map(binary, mix), basis) for mix in mixes]
    return Prefilters(directions, starts, lambda weights: (peaks(weights) <= most).all(axis=1))
