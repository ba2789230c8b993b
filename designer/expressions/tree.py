"""The tree of an expression, and the one fold that evaluates it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from flint import fmpq

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Call:
    """A function of its arguments. A minus sign before an operand is the function "negate"."""

    function: str
    arguments: tuple[Tree, ...]


@dataclass(frozen=True)
class Chain:
    """`first`, then each operator (+ - * / ^) with its operand, applied from left to right.

    A sum of any length is one node, so a tree is only as deep as its text is nested.
    """

    first: Tree
    rest: tuple[tuple[str, Tree], ...]


Tree = fmpq | str | Call | Chain  # a leaf is an exact number or a name


def fold(
    tree: Tree,
    number: Callable[[fmpq], _Value],
    name: Callable[[str], _Value],
    operations: Mapping[str, Callable[..., _Value]],
) -> _Value:
    """Evaluate a tree. `operations` has an entry for each operator and function in it.

    >>> fold(Chain("x", (("*", fmpq(3)),)), float, {"x": 2.0}.get, {"*": float.__mul__})
    6.0
    """

    def value(node: Tree) -> _Value:
        if isinstance(node, Call):
            return operations[node.function](*map(value, node.arguments))
        if isinstance(node, Chain):
            total = value(node.first)
            for operator, operand in node.rest:
                total = operations[operator](total, value(operand))
            return total
        return name(node) if isinstance(node, str) else number(node)

    return value(tree)
