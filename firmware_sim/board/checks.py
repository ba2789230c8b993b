"""The checks of `run_checks`, with the controller on a board."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.structure.implementation import Program
from ...designer.models.loop_model import LoopModel
from ..calls import STEP
from ..checks.agreement import agreement
from ..checks.bound_test import BoundTest
from ..checks.result import Check
from ..checks.worst_cases import Stimulus
from ..open_loop import open_loop_calls
from .firmware_files import identity
from .runner import Board
from .serial_link import Link, LinkError


@dataclass(frozen=True)
class BoardFindings:
    checks: list[Check]
    reached: dict[str, float] = field(default_factory=dict)
    steps: int = 0  # made in closed loop


def run_board_checks(
    link: Link,
    model: LoopModel,
    program: Program,
    certificate: Certificate,
    steps: int,
    progress: Callable[[float], None] = lambda share: None,
) -> BoardFindings:
    """Greet the board, make the open-loop calls, then close the loop for `steps` samples."""
    expected = identity(program)
    try:
        link.greet(expected)
    except LinkError as error:
        return BoardFindings([Check("handshake", False, str(error))])
    greeted = Check("handshake", True, f"the board runs this controller ({expected.hex()})")
    # A short run is asked for on a slow link, so the open-loop stretches shrink with it.
    calls = open_loop_calls(program, length=min(max(steps // 32, 8), 64))
    total = len(calls) + steps
    board = Board(link, program, lambda made: progress(min(made / total, 1.0)))
    looped, reached = [], dict[str, float]()

    def in_loop() -> int:
        return sum(int(call[0] == STEP) for call in board.history(len(calls))[0])

    try:
        board.run(calls)
        if not certificate.failure:
            test = BoundTest.within_limits(model, program, certificate)
            check, reached, _ = test.run(board, _lasting(test, steps))
            needed = sum(len(case.reference) for case in test.cases())
            if not check.failing and steps < needed:
                check = replace(check, detail=f"{check.detail}; all runs take --steps {needed}")
            looped.append(check)
        detail = (
            f"{link.calls} calls were each made once ({in_loop()} in closed loop), with "
            f"{link.retries} retries and {link.corrupt} corrupt replies"
        )
        carried = Check("link", True, detail)
    except LinkError as error:
        carried = Check("link", False, str(error))
    agreed = [agreement("reference", program, *board.history())] if link.calls else []
    return BoardFindings([greeted, carried, *agreed, *looped], reached, in_loop())


def _lasting(test: BoundTest, steps: int) -> Iterator[Stimulus]:
    """The test's runs, again with other random inputs if need be, for `steps` samples in all.

    The bounds hold at every sample, so they hold for a run that is cut short.
    """
    for case in itertools.chain.from_iterable(map(test.cases, itertools.count())):
        r, w, noise = case.reference[:steps], case.disturbance[:steps], case.noise[:steps]
        yield replace(case, reference=r, disturbance=w, noise=noise)
        steps -= len(case.reference)
        if steps <= 0:
            return
