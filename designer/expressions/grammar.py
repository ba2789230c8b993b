"""Parse the text of an expression to a tree. The grammar is:

    sum     = product {("+" | "-") product}
    product = signed {["*" | "/"] signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

The * may be left out before a name or a bracket, but not after a division, as in 1/2s.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from decimal import Decimal

from flint import fmpq

from ..errors import InputError
from .tree import Call, Chain, Tree

MAX_LENGTH = 20_000  # characters
MAX_DEPTH = 50  # of brackets, signs and powers; keeps every recursion within Python's stack
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_NAME = r"(?u:[^\W\d]\w*)"
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "×": "*", "²": "^2", "³": "^3", "\xa0": " "}
)


def parse_tree(text: str, functions: Mapping[str, int], letters: str = "") -> Tree:
    """Return the tree of `text`. An `InputError` has a cause that follows "the expression".

    Args:
        text: the expression. Names keep their letter case.
        functions: how many arguments each function takes. Another name before "(" is a factor.
        letters: if given, the only names. They may then be run together, as in "2sexp(-s)", and
            e^(…) stands for exp(…).
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"is longer than {MAX_LENGTH} characters")
    parser = _Parser(text, functions, letters)
    tree = parser.sum()
    if parser.next:
        raise parser.unexpected("an operator")
    return tree


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, functions: Mapping[str, int], letters: str) -> None:
        self._functions, self._letters, self._depth = functions, letters, 0
        self._word = "|".join([*functions, *letters, "e"]) if letters else _NAME
        pattern = rf"{_NUMBER}|{self._word}|\*\*|\S"
        self._tokens = [*re.findall(pattern, text.translate(_TYPESET), re.ASCII), ""][::-1]

    @property
    def next(self) -> str:
        """The next token; empty at the end."""
        return self._tokens[-1]

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self.next in wanted else ""

    def unexpected(self, wanted: str) -> InputError:
        found = repr(self.next) if self.next else "the end"
        hint = "; write decimals with a point" if self.next == "," else ""
        return InputError(f"has {found} where {wanted} belongs{hint}")

    def sum(self) -> Tree:
        first, rest = self._product(), []
        while operator := self._take("+", "-"):
            rest.append((operator, self._product()))
        return Chain(first, tuple(rest)) if rest else first

    def _product(self) -> Tree:
        first, rest = self._signed(), list[tuple[str, Tree]]()
        while (operator := self._take("*", "/")) or re.fullmatch(rf"\(|{self._word}", self.next):
            if not operator and rest and rest[-1][0] == "/":
                raise InputError("is ambiguous after '/': put the whole denominator in brackets")
            rest.append((operator or "*", self._signed()))
        return Chain(first, tuple(rest)) if rest else first

    def _signed(self) -> Tree:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError("is nested too deeply")
        if sign := self._take("+", "-"):
            tree = Call("negate", (self._signed(),)) if sign == "-" else self._signed()
        else:
            tree = self._atom()
            if self._take("^", "**"):
                tree = Chain(tree, (("^", self._signed()),))
        self._depth -= 1
        return tree

    def _bracketed(self, count: int) -> tuple[Tree, ...]:
        """`count` sums in brackets, with commas between them."""
        found = []
        for mark in "(" + "," * (count - 1) + ")":
            if not self._take(mark):
                raise self.unexpected(repr(mark))
            if mark != ")":
                found.append(self.sum())
        return tuple(found)

    def _atom(self) -> Tree:
        if self.next == "(":
            return self._bracketed(1)[0]
        if function := self._take(*self._functions):
            return Call(function, self._bracketed(self._functions[function]))
        if self._letters and self._take("e"):
            if not self._take("^", "**"):  # As in "1.5 e3", which must not read as 1.5·3.
                raise self.unexpected("'^' after e, or an exponent without a space,")
            return Call("exp", self._bracketed(1))
        if re.fullmatch(self._word, self.next):
            return self._tokens.pop()
        if not re.fullmatch(_NUMBER, self.next, re.ASCII):
            names = [*self._letters, *self._functions] if self._letters else ["a name"]
            raise self.unexpected(f"a number, {', '.join(names)} or '('")
        return _number(self._tokens.pop())


def _number(text: str) -> fmpq:
    """The exact value of a decimal number within the range of a double."""
    if not text.lower().partition("e")[0].strip("0."):
        return fmpq()
    if not sys.float_info.min <= float(text) <= sys.float_info.max:
        raise InputError(f"holds {text[:30]}, which is beyond 1e±308; choose other units")
    return fmpq(*Decimal(text).as_integer_ratio())
