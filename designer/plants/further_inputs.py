"""Give a plant further sensors and measured disturbances, all over one denominator."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

from flint import fmpq

from ..errors import InputError
from ..polynomials.poly import ZERO, Poly
from ..polynomials.rationals import rational
from .hidden_modes import (
    has_unstable_root,
    name_unstable_factor,
    refuse_bad_sampling,
    refuse_shared_factor,
)
from .plant import MAX_STATES, Feed, Plant, delay_in_samples, hold, refuse_extreme_gain
from .transfer import Transfer


def _fraction(system: Transfer, continuous: bool, sample_time: float) -> tuple[Poly, Poly]:
    """num and den, ascending in s; or in q, with the dead time."""
    num, den = system.num, system.den
    if (system.variable == "s") != continuous:
        raise InputError(f"must be in {'s' if continuous else 'z or q'}, as the plant is")
    if not num:
        raise InputError("is zero")
    if den[0] == 0 if system.variable == "q" else num.degree > den.degree:
        raise InputError("is improper, so it would need future samples")
    if continuous:
        return num, den
    if system.variable == "z":
        num, den = num.mirrored(den.degree), den.mirrored(den.degree)
    if (samples := delay_in_samples(system.delay, sample_time)).q != 1:
        raise InputError("has a dead time that is not a whole number of samples")
    return num.shifted(int(samples)) / den[0], den / den[0]


def with_sensors(systems: Sequence[Transfer], sample_time: float, one_system: bool) -> Plant:
    """The plant with these transfer functions from u: to y, and then to each further sensor.

    Unless they come from `one_system` in state space, a pole that several have is taken as one
    mode. An error's key is the number of the transfer function.
    """
    continuous, fractions = systems[0].variable == "s", []
    variable = "s" if continuous else "q"
    for i, system in enumerate(systems):
        try:
            fractions.append(_fraction(system, continuous, sample_time))
            num, den = fractions[-1]
            if num.degree == den.degree if continuous else num[0]:
                raise InputError("passes u on with no delay; with several sensors, add a fast pole")
            if continuous and system.delay != systems[0].delay:
                raise InputError(
                    "has another dead time than the plant; give the one that they share as "
                    "plant.delay, and any more as a lag"
                )
            if not one_system:
                refuse_shared_factor(den, num, variable)
        except InputError as error:
            raise InputError(error.cause, str(i)) from None
    den = reduce(lambda p, other: p * (other // p.gcd(other)), (den for _, den in fractions))
    nums = [num * (den // own) for num, own in fractions]
    if has_unstable_root(hidden := reduce(Poly.gcd, nums, den), variable):
        raise InputError(
            f"u does not reach, or no sensor shows, {name_unstable_factor(hidden, variable)}, so "
            "no "
            "controller can move it; remove that state if it does not matter, else add a sensor",
            "0",
        )
    den, nums = den // hidden, [num // hidden for num in nums]
    first = min(num.delay for num in nums) * (not continuous)
    if max(den.degree, *(num.degree - first for num in nums)) > MAX_STATES:
        raise InputError(f"with several sensors, the order may be at most {MAX_STATES}", "0")
    samples = delay_in_samples(systems[0].delay, sample_time)
    if continuous:
        refuse_bad_sampling(den, sample_time)
        main, *sensors = (_sampled(num, den, sample_time, samples) for num in nums)
    else:
        main, *sensors = (
            Plant(den / den[0], b / den[0], b / den[0], sample_time, delay=samples) for b in nums
        )
    shared = (p.gcd(other) for (_, p), (_, other) in combinations(fractions, 2))
    merged = not one_system and any(has_unstable_root(p, variable) for p in shared)
    return replace(
        main, sensors=tuple(sensors), shared_pole=merged or any(x.shared_pole for x in systems)
    )


def _sampled(num: Poly, den: Poly, sample_time: float, delay: fmpq) -> Plant:
    sampler = hold(den, rational(sample_time))
    b, error = sampler.numerator(num, delay)
    return Plant(sampler.a, b, b, sample_time, True, max(error, sampler.a_error), delay, (num, den))


def with_disturbance(plant: Plant, path: Transfer) -> Plant:
    """The plant with this transfer function from w to y. Its own poles join the plant's."""
    try:
        found = with_feeds(plant, [path])
    except InputError as error:
        raise InputError(error.cause, "disturbance") from None
    c = found.feeds[0].numerator or ZERO
    refuse_extreme_gain(c, "disturbance")
    return replace(
        found,
        c=c,
        input_disturbance=False,
        feeds=(),
        shared_pole=plant.shared_pole or path.shared_pole,
        continuous_c=found.continuous and path.num * (found.continuous[1] // path.den),
    )


def with_feeds(
    plant: Plant, paths: Sequence[Transfer | float], undelayed: Container[int] = ()
) -> Plant:
    """The plant with measured disturbances. Each has a transfer function to y, or adds to u.

    In that case it is given as the factor by which it adds: ahead of the dead time, or behind it
    if its number is in `undelayed`. Poles that only a disturbance has join those of the plant. An
    error's key is the disturbance's number.
    """
    continuous, h = plant.continuous is not None, plant.sample_time
    den, fractions = plant.continuous[1] if plant.continuous else plant.a, {}
    more = Poly([1])
    for i, path in enumerate(paths):
        if isinstance(path, Transfer):
            try:
                fractions[i] = _fraction(path, continuous, h)
                own = fractions[i][1] // fractions[i][1].gcd(den * more)
                if has_unstable_root(own, variable := "s" if continuous else "q"):
                    raise InputError(
                        f"has {name_unstable_factor(own, variable)}, which the plant lacks, so no "
                        "controller can undo it; give it only stable poles and those of the plant"
                    )
            except InputError as error:
                raise InputError(error.cause, str(i)) from None
            more *= own / own[0]
    plant, den = _with_poles(plant, more), den * more
    feeds, largest = list[Feed](), plant.error
    for i, path in enumerate(paths):
        if not isinstance(path, Transfer):
            prompt = plant.with_delay(plant.delay - plant.dead_time) if i in undelayed else plant
            same, largest = prompt is plant, max(largest, prompt.error)
            feeds.append(Feed(None if same else prompt.b, rational(path), follows_gain=True))
            continue
        numerator = fractions[i][0] * (den // fractions[i][1])
        if continuous:
            delay = delay_in_samples(path.delay, h)
            numerator, own_error = hold(den, rational(h)).numerator(numerator, delay)
            largest = max(largest, own_error)
        feeds.append(Feed(numerator, fmpq(1)))
    return replace(plant, feeds=tuple(feeds), error=largest)


def _with_poles(plant: Plant, more: Poly) -> Plant:
    """The plant with its numerators and its denominator multiplied by `more`."""
    if not more.degree:
        return plant
    if not plant.continuous:
        return replace(plant, a=plant.a * more, b=plant.b * more, c=plant.c * more)
    num, den = (p * more for p in plant.continuous)
    found = replace(
        _sampled(num, den, plant.sample_time, plant.delay), shared_pole=plant.shared_pole
    )
    if plant.input_disturbance:
        return found
    own = hold(more, rational(plant.sample_time))
    error = plant.error * (own.a.l1() + own.a_error) + plant.c.l1() * own.a_error
    return replace(
        found,
        c=plant.c * own.a,
        input_disturbance=False,
        error=max(found.error, error),
        continuous_c=plant.continuous_c and plant.continuous_c * more,
    )
