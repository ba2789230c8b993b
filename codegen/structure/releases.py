"""How the output of each released format differs from today's.

Stored output must verify for ever, so no entry here changes, and neither does the text that goes
with it in templates/released/.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

FORMAT_VERSION = 3  # of the C and its manifest


@dataclass(frozen=True)
class Release:
    """One format. The defaults are today's."""

    header: str = ""  # the template with its header's comments, where they are not today's
    has_start: bool = True  # whether the C has `_start`
    first_tuning: bool = False  # no narrowed words or sums, and other helpers in tuned code
    guards_carry: bool = True  # whether the C refuses every option that reassociates floats
    any_tie: bool = True  # otherwise a setpoint halfway between two counts takes the higher
    scenarios_decide: bool = True  # whether a scenario without an envelope weakens any verdict
    doubts_clipping: bool = True  # otherwise only a pole outside the unit circle withholds recovery
    # Otherwise the manifest has no scenarios, its condition names one limit for all of them, and
    # a matrix controller has no budget, offsets or units.
    every_claim: bool = True


_FORMAT_2 = Release(
    "released/format2.h",
    guards_carry=False,
    any_tie=False,
    doubts_clipping=False,
    scenarios_decide=False,
)
_FORMAT_1 = replace(
    _FORMAT_2, header="released/format1.h", has_start=False, first_tuning=True, every_claim=False
)
RELEASES = {1: _FORMAT_1, 2: _FORMAT_2, FORMAT_VERSION: Release()}
