"""Run the design method that a spec names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...codegen.structure.formats import scale
from ...designer.errors import InputError
from ...designer.methods.equalized import equalized
from ...designer.methods.feedforward import with_feedforward
from ...designer.methods.fixed_poles import fixed_poles, least_orders
from ...designer.methods.min_peak import TOLERANCE, min_peak
from ...designer.methods.peak_tracking import peak_tracking
from ...designer.methods.ratio_program import MARGIN
from ...designer.models.loop_model import LoopModel
from ...designer.models.reference_signal import STEP, Command
from ...designer.models.structure import Design, Structure, following
from ...designer.multivariable.design import MatrixDesign, l1_optimal, super_stable
from ...designer.plants.matrix_plant import ONE_ACTUATOR, MatrixPlant
from ...designer.polynomials.poly import ONE, Poly, from_poles
from ...designer.shaping.method import shaped
from ...designer.shaping.robust import robust
from . import systems
from .load import Spec, within
from .reference_signal import read_command

_ORDER_KEYS = {"order", "r_order", "t_order", "s_order"}
_STRUCTURE_KEYS = _ORDER_KEYS | {"dof", "integrators", "sinusoids_hz", "follow"}


def _structure(
    spec: Spec, default: Callable[[Poly], tuple[int, int]], command: Command = STEP
) -> Structure:
    """The spec's structure. Omitted orders come from `default(internal model)`, as (R, T)."""
    table = spec.tables.design
    tones = tuple(dict.fromkeys(hz * spec.tables.sample_time for hz in table.sinusoids_hz))
    blank = Structure(200, 0, table.s_order, table.dof, table.integrators, tones, table.follow)
    blank = following(blank, command)
    orders = default(blank.model) if table.order is None else (table.order, table.order)
    r_order = orders[0] if table.r_order is None else table.r_order
    t_order = orders[1] if table.t_order is None else table.t_order
    return replace(blank, r_order=r_order, t_order=t_order)


def _full_order(spec: Spec, k: Poly = ONE) -> Structure:
    return _structure(spec, lambda model: least_orders(spec.problem.plant, model, k))


def _shaped(spec: Spec) -> Design:
    table, problem = spec.tables.design, spec.problem
    structure = _structure(spec, lambda model: (max(model.degree + 2, 4),) * 2)
    limits = problem.limits
    if problem.signals and (limits.steady_error or limits.tracking_error or problem.scenarios):
        # These limits are on bounds that include the resolution of the signals.
        scaling = scale(problem.model, spec.tables.code.format)
        if not scaling.format.is_float:
            lsbs = float(scaling.outputs[0].lsb), float(scaling.inputs[0].lsb)
            signals = replace(problem.signals, y_lsb=lsbs[0], u_lsb=lsbs[1])
            pairs = zip(problem.sensors, scaling.further, strict=False)
            sensors = tuple(replace(x, lsb=float(counts.lsb)) for x, counts in pairs)
            unstated = tuple(x.name for x in problem.model.readings if not x.lsb)
            problem = replace(problem, signals=signals, sensors=sensors, unstated=unstated)
    free = table.order is None and table.r_order is None and table.t_order is None
    return shaped(problem, structure, table.objective, up_to=free)


def _peak_tracking(spec: Spec) -> Design:
    problem, margin = spec.problem, spec.tables.design.margin or MARGIN
    command = read_command(spec)
    structure = _structure(spec, lambda model: least_orders(problem.plant, model), command)
    return peak_tracking(problem.plant, structure, problem.uncertainty, margin, command)


def _min_peak(spec: Spec) -> Design:
    tolerance = spec.tables.design.tolerance or TOLERANCE
    table = spec.tables.design.model_copy(update=dict.fromkeys(_ORDER_KEYS))
    free = replace(spec, tables=spec.tables.model_copy(update={"design": table}))
    structure = _structure(free, lambda model: (model.degree, model.degree))
    return min_peak(spec.problem.plant, structure, tolerance, read_command(spec))


def _equalized(spec: Spec) -> Design:
    problem, margin = spec.problem, spec.tables.design.margin or MARGIN
    return equalized(problem.plant, _full_order(spec), problem.uncertainty, margin)


def characteristic(spec: Spec) -> Poly:
    """The closed-loop polynomial k that `poles` or `characteristic` asks for; 1 is deadbeat."""
    table = spec.tables.design
    if table.poles is not None and table.characteristic is not None:
        raise InputError("give poles or characteristic, not both", "poles")
    poles = [complex(*pole) for pole in table.poles or []]
    if any(abs(pole) >= 1 for pole in poles):
        raise InputError(
            "each must lie inside the unit circle; they are in z, where z = exp(s·sample_time)",
            "poles",
        )
    return Poly(table.characteristic) if table.characteristic else from_poles(poles)


def _fixed_poles(spec: Spec) -> Design:
    table, k = spec.tables.design, characteristic(spec)
    return fixed_poles(
        spec.problem.plant, _full_order(spec, k), k, table.norm or "l1", table.solver
    )


def _robust(spec: Spec) -> Design:
    return robust(spec.problem.plant, _full_order(spec))


def _given(spec: Spec) -> Design:
    with within("controller"):
        tables, further = spec.tables, (*spec.problem.sensors, *spec.problem.feedforward)
        return Design("given", systems.controller(tables.controller, tables.sample_time, further))


def _for_matrix_plant(spec: Spec) -> MatrixDesign:
    table, plant = spec.tables.design, MatrixPlant.of(spec.described.plant)
    order, free = table.integrators if table.order is None else table.order, table.order is None
    structure = Structure(order, order, None, table.dof, table.integrators)
    if table.method == "equalized":
        return super_stable(plant, structure, table.margin or MARGIN, free=free)
    return l1_optimal(plant, structure, characteristic(spec), free=free)


# Each method with the keys of [design] that it reads.
_METHODS: dict[str, tuple[Callable[[Spec], Design | MatrixDesign], set[str]]] = {
    "shaped": (_shaped, _STRUCTURE_KEYS | {"objective"}),
    "peak-tracking": (_peak_tracking, _STRUCTURE_KEYS | {"margin"}),
    "min-peak": (_min_peak, _STRUCTURE_KEYS - _ORDER_KEYS | {"tolerance"}),
    "equalized": (_equalized, _STRUCTURE_KEYS | {"margin"}),
    "fixed-poles": (_fixed_poles, _STRUCTURE_KEYS | {"characteristic", "poles", "norm", "solver"}),
    "robust": (_robust, _STRUCTURE_KEYS),
    "given": (_given, set()),
}


def run_method(spec: Spec) -> Design | MatrixDesign:
    """The design, with a note for each key that its method does not read."""
    several = isinstance(spec.described, LoopModel)
    default = "fixed-poles" if several else "given" if spec.tables.controller else "shaped"
    name = spec.tables.design.method or default
    if several and name not in ("fixed-poles", "equalized"):
        cause = 'must be "fixed-poles" or "equalized" with several inputs and outputs'
        hint = f". Or {ONE_ACTUATOR}" * (len(spec.model.inputs) == 1 < len(spec.model.outputs))
        raise InputError(cause + hint, "design.method")
    if spec.tables.sensors and name not in ("shaped", "given"):
        raise InputError('must be "shaped" or "given" with [[sensors]]', "design.method")
    method, keys = _METHODS[name]
    method = _for_matrix_plant if several else method
    read_command(spec)  # Every design is checked against it, so validate it before designing.
    with within("design"):
        design = method(spec)
    if spec.tables.feedforward and isinstance(design, Design):
        design = with_feedforward(spec.model, design)
    unused = [f"design.{key}" for key in sorted(spec.tables.design.model_fields_set - keys)]
    unused = [key for key in unused if key not in ("design.method", "design.command")]
    if spec.tables.controller and name != "given":
        unused.append("[controller]")
    notes = tuple(f'{key} has no effect with method = "{name}"' for key in unused)
    return replace(design, notes=design.notes + notes)
