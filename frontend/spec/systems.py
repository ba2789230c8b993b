"""Build plants and given controllers from their spec tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ...designer.errors import InputError, under_key
from ...designer.methods.discretise import discretise
from ...designer.models.controller import Controller
from ...designer.models.further_inputs import Further, Sensor
from ...designer.plants.further_inputs import with_disturbance
from ...designer.plants.plant import Plant
from ...designer.plants.transfer import Transfer
from ...designer.polynomials.poly import Poly
from .expression import parse
from .schema import ControllerTable, DelayedTable, SystemTable
from .value_types import seconds

# Each way to give a transfer function → its required keys, and its optional ones.
_KEY_SETS = {
    "tf": (["tf"], []),
    "coefficients": (["num", "den"], []),
    "roots": (["poles", "gain"], ["zeros"]),
    "state space": (["A", "B", "C"], ["D"]),
}
_CHOICES = "num and den; tf; zeros, poles and gain; or A, B, C and D"
_PID = ("kp", "ki", "kd", "tf", "p_weight", "d_weight")
# Naming convention → the keys that hold our R, T and S.
_LETTERS = {"superstable": "RTS", "landau": "SRT", "astrom": "RST"}


def transfer(table: SystemTable) -> Transfer:
    given = table.model_dump(exclude_none=True)
    used = [name for name, keys in _KEY_SETS.items() if given.keys() & {*keys[0], *keys[1]}]
    if len(used) != 1:
        raise InputError(f"give {'only ' if used else ''}one of: {_CHOICES}")
    if missing := [key for key in _KEY_SETS[used[0]][0] if key not in given]:
        raise InputError(
            f"is missing; this form needs {', '.join(_KEY_SETS[used[0]][0])}", missing[0]
        )
    if used == ["tf"]:
        if not isinstance(given["tf"], str):
            raise InputError('must be an expression in quotes, such as "1/(s+1)"', "tf")
        return parse(given["tf"], table.variable)
    if table.variable is None:
        raise InputError(
            'is missing; add it ("s" or "z" with descending powers, or "q" with ascending ones)',
            "variable",
        )
    if used == ["coefficients"]:
        return Transfer.from_coefficients(table.variable, given["num"], given["den"])
    if table.variable == "q":
        raise InputError(f'must be "s" or "z" for {used[0]}', "variable")
    if used == ["roots"]:
        zeros, poles = ([complex(*x) for x in given.get(key, [])] for key in ("zeros", "poles"))
        return Transfer.from_roots(table.variable, zeros, poles, given["gain"])
    if len(direct := given.get("D", [0.0])) != 1:
        raise InputError("must be one number", "D")
    return Transfer.from_state_space(table.variable, given["A"], given["B"], given["C"], direct[0])


@contextmanager
def _keys_of(table: SystemTable) -> Iterator[None]:
    """Report an error in num or den under the key that the user wrote: tf, poles or A."""
    try:
        yield
    except InputError as error:
        if table.num is None and error.key in ("num", "den"):
            key = "tf" if table.tf else "poles" if table.poles is not None else "A"
            raise InputError(error.cause, key) from None
        raise


def delayed(table: DelayedTable) -> Transfer:
    system = transfer(table)
    if system.delay and table.delay:
        raise InputError("tf already holds a dead time; give it in one place", "delay")
    return system.delayed(table.delay)


def plant(table: DelayedTable, sample_time: float) -> Plant:
    system, w = delayed(table), table.disturbance
    with _keys_of(table):
        found = system.plant(sample_time, None if isinstance(w, str) else w)
    return with_disturbance(found, path(w, system, "disturbance")) if isinstance(w, str) else found


def path(text: str, plant: Transfer, key: str) -> Transfer:
    """An expression in any variable; a constant is taken to be in the plant's."""
    with under_key(key):
        with suppress(InputError):
            return parse(text, None)
        return parse(text, plant.variable)


def controller(
    table: ControllerTable | None, sample_time: float, further: Sequence[Further] = ()
) -> Controller:
    """A measured disturbance for which the table has no polynomial gets zero."""
    given = table.model_dump(exclude_none=True, exclude={"further"}) if table else {}
    own, names = table.further if table else {}, [x.name for x in further]
    if stray := sorted(own.keys() - set(names)):
        raise InputError(
            "is not the name of one of [[sensors]] or [[feedforward]]",
            f"controller.further.{stray[0]}",
        )
    if missing := [x.name for x in further if isinstance(x, Sensor) and x.name not in own]:
        raise InputError(
            "is missing; give R, S and T, and each sensor's T here",
            f"controller.further.{missing[0]}",
        )
    if own and not given.keys() & set("RST"):
        raise InputError("needs the controller as R, S and T", "further")
    is_pid, is_rst = given.keys() & {"kp", "ki", "kd"}, given.keys() & set("RST")
    allowed = set(_PID) if is_pid else {*"RST", "letters", "variable"} if is_rst else set(given)
    if extra := sorted(given.keys() - allowed):
        raise InputError(
            f"holds {extra[0]} beside {min(is_pid or is_rst)}; give one form, not both"
        )
    if table is None or not given:
        raise InputError('method = "given" needs this table, with R and T, or kp, ki and kd, or tf')
    if is_pid:
        try:
            given["tf"] = seconds(given.get("tf", 0.0))
        except ValueError as error:
            raise InputError(str(error), "tf") from None
        found = Controller.from_pid(sample_time=sample_time, **dict.fromkeys(_PID[:3], 0.0) | given)
    elif is_rst:
        found = _rst(table, [own.get(name, [0.0]) for name in names])
    elif stray := sorted(given.keys() & {"p_weight", "d_weight", "letters"}):
        raise InputError("has no meaning for a transfer function", stray[0])
    else:
        system = transfer(table)
        with _keys_of(table):
            found = discretise(system, sample_time, table.discretise or "tustin")
    if not found.T:
        raise InputError("the feedback is zero; give a gain")
    return found


def _rst(table: ControllerTable, further: list[list[float]]) -> Controller:
    keys = _LETTERS[table.letters or "superstable"]
    R, T, S = (getattr(table, key) for key in keys)
    if R is None or T is None:
        raise InputError(f"needs {keys[0]} and {keys[1]}", keys[R is not None])
    S = T if S is None else S
    if table.variable == "s":
        raise InputError(
            'must be "q" or "z" for R, S and T; give a continuous controller as tf', "variable"
        )
    if table.letters == "astrom" and table.variable is None and len({len(R), len(T), len(S)}) > 1:
        raise InputError(
            'is needed where the lengths differ: "z" for descending powers of the forward shift, '
            'as Åström writes them, or "q" for ascending powers of the delay',
            "variable",
        )
    if table.variable == "z":
        if max(map(len, (T, S, *further))) > len(R) or not Poly(R)[0]:
            raise InputError(
                "must be of the highest degree, or u would need future samples", keys[0]
            )
        T, S, *further = ([0.0] * (len(R) - len(p)) + p for p in (T, S, *further))
    with under_key(keys[0]):
        return Controller(R, T, S, further)
