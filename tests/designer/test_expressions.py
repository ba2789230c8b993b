"""The grammar and the fold, against Python's own reading of the same formula."""

import math
import operator

import pytest
from flint import fmpq

from superstable.designer import InputError
from superstable.designer.expressions.grammar import MAX_DEPTH, MAX_LENGTH, parse_tree
from superstable.designer.expressions.tree import Call, Chain, fold

FUNCTIONS = {"exp": 1, "max": 2}
NAMES = {"R": 3.0, "r": 0.5, "V_in2": 12.0, "ω": 7.0, "e": 11.0, "expo": 5.0}
FLOATS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negate": operator.neg,
    "exp": math.exp,
    "max": max,
}


def value(text):
    return fold(parse_tree(text, FUNCTIONS), float, NAMES.__getitem__, FLOATS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("R - r - 1", 3 - 0.5 - 1),
        ("V_in2/R/r*2", 12 / 3 / 0.5 * 2),
        ("-R^2 + +r", -(3**2) + 0.5),
        ("2^R**2", 2**3**2),
        ("2^-R*r", 2**-3 * 0.5),
        ("2R(r + 1)ω", 2 * 3 * 1.5 * 7),
        ("R² − 2×ω·r", 9 - 7),
        ("max(R, 2exp(r))", 2 * math.exp(0.5)),
        ("e^2 + expo + 1E2", 121 + 5 + 100),
    ],
)
def test_a_formula_reads_as_in_mathematics(text, expected):
    assert value(text) == expected


def test_numbers_are_exact():
    assert parse_tree("0.1000000000000000000001", {}) == fmpq(10**21 + 1, 10**22)
    assert parse_tree("0E99999999999999999999999", {}) == 0


def test_single_letters_may_be_run_together():
    tree = parse_tree("sze^(s)", {"exp": 1}, letters="sz")
    assert tree == Chain("s", (("*", "z"), ("*", Call("exp", ("s",)))))


def test_the_longest_and_the_deepest_text_stay_within_the_stack():
    assert value("+".join("R" * (MAX_LENGTH // 2))) == 3 * MAX_LENGTH // 2
    assert value("1+1*(" * (MAX_DEPTH - 1) + "1" + ")" * (MAX_DEPTH - 1)) == MAX_DEPTH


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("R +", "has the end where a number, a name or '(' belongs"),
        ("R 2", "has '2' where an operator belongs"),
        ("max(R)", "has ')' where ',' belongs"),
        ("exp(0,5)", "has ',' where ')' belongs; write decimals with a point"),
        ("exp R", "has 'R' where '(' belongs"),
        ("1/2R", "is ambiguous after '/'"),
        ("1e999999999", "beyond 1e±308"),
        pytest.param("-" * MAX_DEPTH + "1", "is nested too deeply", id="deep"),
        pytest.param(" " * MAX_LENGTH + "1", "is longer than", id="long"),
    ],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(InputError) as caught:
        parse_tree(text, FUNCTIONS)
    assert cause in str(caught.value)
