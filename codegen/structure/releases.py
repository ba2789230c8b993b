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
    finest_boxes: bool = False  # whether even a wide range of dead time was cut finely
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
    _FORMAT_2,
    header="released/format1.h",
    has_start=False,
    finest_boxes=True,
    first_tuning=True,
    every_claim=False,
)
RELEASES = {1: _FORMAT_1, 2: _FORMAT_2, FORMAT_VERSION: Release()}

# A manifest gives each condition and each reason by its key here, and also in these words. Formats
# 1 and 2 have only the words, so those never change.
CONDITIONS = {
    "u.rest": "{range} excludes the rest value of {name}",
    "u.range": "{name} may reach the ends of {range}",
    "u.rate": "{name} may change faster than {rate}",
    "y.range": "{name} may leave {range}",
    "y.code_range": "{name} may leave the range that the code accepts",
    "y.wrap": "y may be half a turn from r, or from its last value",
}
UNPROVED = 'the scenario "{}" is not proved'  # a further part of a condition
AND = "; "  # between the parts
REASONS = {
    "proved": "the loop meets the circle criterion",
    "stability": "the loop is not proved stable",
    "matrix": "a plant with several inputs or outputs has only the linear theorem",
    "angle": "the loop is linear only while y is within half a turn of r",
    "rate": "the circle criterion does not cover u_rate",
    "room": "the disturbance and noise alone may saturate the actuator, or take y out of y_range",
    "unstable": "the plant is unstable, so from far enough away no input within u_range can return",
    "marginal": "the plant integrates or is undamped, where the circle criterion cannot hold",
    "circle": "the loop does not meet the circle criterion",
    "clipping": "the controller is itself unstable, so it may never bring y back into y_range",
    "low_gain": "the loop is unstable at a lower gain, so it may oscillate while the sensor clips",
    "rounding": "its rounding errors are not bounded over the whole of y_range",
}
