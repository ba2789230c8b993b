"""Estimate the poles that lie close to the unit circle. No proof relies on their accuracy."""

from __future__ import annotations

import math

import numpy as np
from flint import acb, acb_poly, ctx

from .poly import Complexes, Floats, Poly
from .rationals import binary

_SLOW = 1 / 128  # a decay per sample below which the series of 1/k is long
_SLOWEST = 1e-10
_FASTEST = 1 / 16  # of the poles that are taken along
_TERMS = 24  # of Taylor's series at q = 1, which then holds to 1e-16 within 2/degree
_MAX_DEGREE = 200  # up to which resonances are looked for
_NEAR = 0.25  # poles closer than this fraction of their decay are kept together


def decays(deltas: Complexes) -> Floats:
    """1 − |z| for z = 1 − δ, without cancellation."""
    return np.asarray((2 * deltas.real - np.abs(deltas) ** 2) / (1 + np.abs(1 - deltas)))


def _estimates(k: Poly) -> Complexes:
    """1 − z for the poles z near 1, and for all others if the degree allows."""
    taylor, derivative = [], k.exact / k.linf()
    for power in range(1, min(k.degree, _TERMS) + 2):
        taylor.append(float(derivative(1)))
        derivative = derivative.derivative() / power
    inverses = np.roots(taylor).astype(complex)  # of q − 1; its small values come out best so
    deltas = 1 / (1 + inverses)
    if k.degree <= _TERMS:
        return np.asarray(deltas)
    others = 1 - np.roots(np.asarray(k / k.linf())) if k.degree <= _MAX_DEGREE else np.zeros(0)
    reach = 2 / k.degree
    return np.concatenate([deltas[np.abs(deltas) < reach], others[np.abs(others) >= reach]])


def _polished(k: acb_poly, delta: complex) -> complex:
    """After Newton's steps on the exact polynomial."""
    q, slope = 1 / (1 - acb(delta)), k.derivative()
    for _ in range(3):
        q = (q - k(q) / slope(q)).mid()
    return complex(1 - 1 / q)


def slow_clusters(k: Poly, bits: int, degree: int) -> list[tuple[complex, ...]]:
    """Groups of 1 − z for the slow poles z; none if no pole is slow, or one seems unstable.

    A group is either its own mirror image, or lies below the real axis and stands for its mirror
    image too. `bits` is the precision that k needs, and `degree` that of the numerators.
    """
    if k.l1() / abs(k[0]) - 1 <= binary(math.exp(-k.degree * _SLOW)):  # Then no pole is slow.
        return []
    with np.errstate(all="ignore"):
        deltas = _estimates(k)
        deltas = deltas[np.isfinite(deltas) & (deltas.imag <= 0)]
        # Over its dead time a pole must not decay much, or its residue would be huge.
        top = min(_FASTEST, 2 / degree)
        deltas = deltas[np.abs(decays(deltas)) < 2 * top]
    rates = np.sort(decays(deltas))
    if not len(rates) or not _SLOWEST < rates[0] < min(_SLOW, top / 4):
        return []
    # Poles on both sides of the cut would cancel, so it goes where they are furthest apart.
    edges = np.unique([top / 4, *rates[(top / 4 < rates) & (rates < top)], top])
    widest = int(np.argmax(edges[1:] / edges[:-1]))
    groups: list[list[complex]] = []
    for delta in deltas[decays(deltas) < np.sqrt(edges[widest] * edges[widest + 1])].tolist():
        reach = _NEAR * float(decays(np.array(delta)))
        near = [group for group in groups if min(abs(x - delta) for x in group) < reach]
        groups = [group for group in groups if group not in near]
        groups.append([delta, *(x for group in near for x in group)])
    clusters = []
    with ctx.workprec(bits):
        exact = acb_poly(k.exact)
        for group in groups:
            if any(-2 * x.imag <= _NEAR * x.real for x in group):
                group += [x.conjugate() for x in group if x.imag]
            # Errors inside a group offset each other, so only a lone pole is improved.
            if len(group) == 1:
                better = _polished(exact, group[0])
                group = [better if group[0].imag else complex(better.real)]
            clusters.append(tuple(group))
    return clusters if all((decays(np.array(x)) > _SLOWEST).all() for x in clusters) else []
