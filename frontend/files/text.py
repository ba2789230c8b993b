"""Keep a user's names and labels plain text, in whatever file or terminal they are written."""

from __future__ import annotations

import re

# Control characters, those that reverse the direction of a line, and what XML cannot hold.
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str, lines: bool = False) -> str:
    """The text with a space for each control character. With `lines`, line feeds are kept."""
    return _NOT_TEXT.sub(lambda found: "\n" if lines and found[0] == "\n" else " ", text)


def csv_text(text: str) -> str:
    """The text as a CSV cell that a spreadsheet does not take for a formula.

    >>> csv_text("=1+1"), csv_text("step")
    ("'=1+1", 'step')
    """
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
