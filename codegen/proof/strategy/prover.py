"""The prover's entry points, which give the kernel this strategy's choices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ....designer.models.loop_model import LoopModel
from ....designer.models.problem import Problem
from ...structure.implementation import Code
from ..kernel.certificate import Certificate, small_signal
from ..kernel.plant_boxes import PlantBox
from ..kernel.whole_loop import complete
from .boxes import cover
from .choices import read_paths, written_paths
from .clipping import risk_of_clipping
from .scenarios import Planner, Wanted


def certify(problem: Problem | LoopModel, implementation: Code) -> Certificate:
    """Prove what can be proved, from the rounded coefficients alone.

    Args:
        problem: the plants and the sizes of the signals. It needs `signals`.
        implementation: the controller, as `implement` or a manifest gives it.
    """
    return completed(certify_linear(problem, implementation))


def certify_linear(
    problem: Problem | LoopModel,
    implementation: Code,
    boxes: Sequence[PlantBox] = (),
    finest: bool = False,
) -> Certificate:
    """The part of `certify` that concerns the loop while no limit acts.

    `boxes` are those of a certificate for the same plants and control law, which saves time.
    `finest` is as for `cover`.
    """
    model, program = problem.model, implementation.program
    return small_signal(model, program, lambda: boxes or cover(model, program.law, finest))


def completed(
    linear: Certificate,
    wanted: Wanted | None = None,
    stored: Sequence[Any] = (),
    effort: float = 1.0,
    broken: bool = False,
) -> Certificate:
    """Add to the result of `certify_linear`. The other arguments are as for `Planner`."""
    if (bounds := linear.working) is None:
        return linear
    planner, boxes = Planner(bounds, wanted or {}, stored, effort, broken), bounds.boxes
    found = complete(linear, planner, lambda: risk_of_clipping(bounds.program, boxes))
    paths = written_paths([box.path for box in boxes])
    choices = {"boxes": paths, "envelopes": planner.entries, "out_of_work": planner.out_of_work}
    return replace(found, choices=choices)


def replayed(
    model: LoopModel, implementation: Code, choices: Mapping[str, Any], wanted: Wanted
) -> Certificate:
    """`certify` with a manifest's `choices`. It searches only where those fall short."""
    program, entries = implementation.program, choices.get("envelopes")
    boxes = [PlantBox(model.family, program.law, x) for x in read_paths(choices.get("boxes"))]
    if not boxes or (linear := certify_linear(model, program, boxes)).failure:
        # Format 1 cut every range of plants finely, so its bounds can be the tighter ones.
        linear = certify_linear(model, program, finest=program.release.finest_boxes)
    return completed(linear, wanted, entries if isinstance(entries, list) else ())
