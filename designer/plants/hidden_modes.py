"""Unstable modes that u cannot move or y cannot show. Marginal modes count as unstable.

Polynomials ascend in their variable, which is "s", "z" or "q".
"""

from __future__ import annotations

import cmath
import math
from itertools import combinations

from ..errors import InputError
from ..polynomials.poly import Poly
from ..polynomials.roots import is_schur, isolated_roots, near_roots, square_free

MERGED_POLE = (
    "an unstable pole that several terms of the plant have is taken as one physical mode, or as "
    "none where it cancels"
)

_MARGINAL = 1e-12  # a damping ratio, or a decay per sample, that may be only rounding
_CANCELLING = 1e-10  # the relative distance at which a zero hides a pole
_ALIASED = 1e-6  # the same for two sampled poles; separating them takes a gain of 1/_ALIASED
_MAX_DECAY = 1e8  # per sample; e^-x as an exact fraction takes about x bits
_MAX_ISOLATED = 240  # the degree in z above which isolating the roots takes too long


def _in_s_or_z(p: Poly, variable: str) -> tuple[Poly, str]:
    return (p.mirrored(p.degree), "z") if variable == "q" else (p, variable)


def _roots(p: Poly, variable: str) -> tuple[complex, ...]:
    """Estimates at a high degree in z, so they must not decide that a mode is stable."""
    if variable == "s" or p.degree <= _MAX_ISOLATED:
        return isolated_roots(p, variable)
    return tuple(square_free(p.mirrored(p.degree)).poles().tolist())


def _unstable_roots(p: Poly, variable: str, margin: float = _MARGINAL) -> list[complex]:
    roots = _roots(p, variable)
    if variable == "s":
        return [x for x in roots if x.real >= -margin * abs(x)]
    return [x for x in roots if abs(x) >= 1 - margin]


def has_unstable_root(p: Poly, variable: str) -> bool:
    """Whether the denominator p has an unstable mode. False is a proof, at any degree.

    >>> has_unstable_root(Poly([4, 0, 1]), "s"), has_unstable_root(Poly([0, 1, -0.5]), "q")
    (True, False)
    """
    if p.degree < 1:
        return False
    p, variable = _in_s_or_z(p, variable)
    if variable == "s":
        return bool(_unstable_roots(p, "s"))
    return not is_schur(p.mirrored(p.degree), _MARGINAL)


def _place(root: complex) -> str:
    return f"{root:.6g}" if root.imag else f"{root.real:.6g}"


def name_unstable_factor(p: Poly, variable: str) -> str:
    """Describe the most unstable root of p, for an error message."""
    p, variable = _in_s_or_z(square_free(p), variable)
    if p.degree > _MAX_ISOLATED:
        return f"an unstable factor of order {p.degree}"
    root = max(_roots(p, variable), key=lambda x: (x.real if variable == "s" else abs(x), x.imag))
    return f"the unstable factor at {variable} = {_place(root)}"


def _nearly_cancelled(den: Poly, num: Poly, variable: str) -> list[complex]:
    """The unstable poles of a coprime fraction in s or z that have a zero beside them."""
    if variable == "s":
        return near_roots(num, _unstable_roots(den, "s"), _CANCELLING)
    den, num = den.shifted(-den.delay), num.shifted(-num.delay)
    reach = 4 * _CANCELLING
    for p, margin in sorted([(den, _MARGINAL), (num, reach)], key=lambda pair: pair[0].degree):
        if is_schur(p.mirrored(p.degree), margin):
            return []
    if den.degree > max(num.degree, _MAX_ISOLATED):
        return near_roots(den, _unstable_roots(num, "z", reach), _CANCELLING)
    return near_roots(num, _unstable_roots(den, "z"), _CANCELLING)


def refuse_shared_factor(den: Poly, num: Poly, variable: str) -> None:
    """Refuse an unstable pole that a zero hides, exactly or to within rounding."""
    if num:
        num = _in_s_or_z(num, variable)[0]
    den, variable = _in_s_or_z(den, variable)
    common = den.gcd(num)
    if has_unstable_root(common, variable):
        factor = name_unstable_factor(common, variable)
    elif num and (poles := _nearly_cancelled(den // common, num // common, variable)):
        factor = f"the unstable factor at {variable} = {_place(poles[0])}"
    else:
        return
    raise InputError(
        f"num and den share {factor}, which no controller can move; cancel it if it is not "
        "physical, else change the actuator or sensor",
        "num",
    )


def refuse_bad_sampling(den: Poly, sample_time: float) -> None:
    """Refuse poles in s that are too fast to sample, or unstable ones that alias onto one z."""
    slowest = max((p.real for p in _roots(den, "s") if p), default=0.0) * sample_time
    if slowest < -_MAX_DECAY:
        raise InputError(
            f"the slowest lag decays by e^{slowest:.3g} in one sample; check the units, or leave "
            "the lags out",
            "den",
        )
    poles = _unstable_roots(den, "s")
    if (fastest := max((p.real for p in poles), default=0.0) * sample_time) > 40:
        raise InputError(
            f"an unstable pole grows by e^{fastest:.3g} in one sample; sample faster", "den"
        )
    for first, second in combinations(poles, 2):
        gap = (first - second) * sample_time
        if math.pi < abs(gap.imag) < math.inf and abs(cmath.exp(gap) - 1) <= _ALIASED:
            raise InputError(
                f"the poles at s = {_place(first)} and {_place(second)} alias onto one pole in z, "
                "which hides an undamped or unstable mode from every controller; choose another "
                "sample_time",
                "den",
            )
