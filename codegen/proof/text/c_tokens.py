"""Compare C files as the compiler sees them: comments and layout do not count."""

from __future__ import annotations

import re
from itertools import zip_longest

_TOKEN = re.compile(
    r"""(?P<blank>[ \t\f\v]+ | /\*.*?\*/ | //[^\n]*)
      | (?P<newline>\n)
      | "(?:\\.|[^"\\\n])*" | '(?:\\.|[^'\\\n])*'
      | \.?\d(?:[eEpP][+-]|[\w.])*
      | \w+
      | <<= | >>= | \.\.\. | -> | \+\+ | -- | << | >> | && | \|\| | \#\# | [-+*/%&|^<>=!]=
      | .""",
    re.VERBOSE | re.DOTALL,
)


def tokens(text: str) -> list[tuple[str, int]]:
    """Tokens with their line numbers. The end of a directive is a token too."""
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    # Compilers disagree on whether these join two lines, and so on where a comment ends.
    if doubtful := re.search(r"\?\?/|\\[ \t\f\v\0]+\n", text):
        return [(doubtful.group(), text.count("\n", 0, doubtful.start()) + 1)]
    text = text.replace("\\\n", "") + "\n"
    found: list[tuple[str, int]] = []
    line, line_start, directive, end = 1, True, False, 0
    for match in _TOKEN.finditer(text):
        token = match.group()
        if match["newline"]:
            if directive:
                found.append(("end of line", line))
            line_start, directive = True, False
        elif not match["blank"]:
            if token == "#" and not line_start:
                token = "stray #"
            # "#define F(x)" and "#define F (x)" mean different things.
            defining = directive and [t for t, _ in found[-3:-1]] == ["#", "define"]
            found.append(("macro (" if defining and match.start() == end else token, line))
            line_start, directive, end = False, directive or token == "#", match.end()
        line += match.group().count("\n")
    return found


def comments(text: str) -> list[str]:
    """The text of each comment, without its delimiters."""
    blanks = (match["blank"] or "" for match in _TOKEN.finditer(re.sub(r"\r\n?", "\n", text)))
    return [blank[2:].removesuffix("*/") for blank in blanks if blank.startswith("/")]


def difference(actual: str, expected: str) -> str:
    """Where `actual` first departs from `expected`; empty if it does not."""
    nothing = ("the end of the file", actual.count("\n") + 1)
    pairs = zip_longest(tokens(actual), tokens(expected), fillvalue=nothing)
    for (found, line), (wanted, _) in pairs:
        if found != wanted:
            return f"line {line} has {found[:40]!r} where {wanted!r} belongs"
    return ""
