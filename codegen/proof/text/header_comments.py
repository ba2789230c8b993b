"""Check that the generated comments of a header are unchanged.

Comments are compared as words, so they may be reflowed. A generated comment may be removed, but
only whole: a part of one could be a claim without its condition. Other comments may be added,
unless they read like one of our claims; they are reported as unchecked.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher

from .c_tokens import comments

Words = tuple[str, ...]

_WORD = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?|[^\W\d_]+|[^\s*]")
_CLAIM = re.compile(
    r"\b(proved|never clamped|in the long run|from any state)\b|(\||\b[yu]|overshoot) [<≤]",
    re.IGNORECASE,
)
_PHRASE = 4  # this many words in a row from a generated comment mark another as an edit of it


def _worded(text: str) -> list[Words]:
    return [words for comment in comments(text) if (words := tuple(_WORD.findall(comment)))]


def _phrases(words: Words) -> set[Words]:
    plain = tuple(word for word in words if word.isalnum())
    return {plain[i : i + _PHRASE] for i in range(len(plain) - _PHRASE + 1)}


def _unmatched(found: list[Words], generated: set[Words]) -> Iterator[Words]:
    """The stretches of comments that are not generated ones. Several comments may make up one."""
    at, stretch = 0, tuple[str, ...]()
    while at < len(found):
        joined, end = found[at], at + 1
        while joined not in generated and end < len(found):
            if not any(words[: len(joined)] == joined for words in generated):
                break
            joined, end = joined + found[end], end + 1
        if joined in generated:
            yield stretch
            at, stretch = end, ()
        else:
            at, stretch = at + 1, stretch + found[at]
    yield stretch


def _departure(words: Words, original: Words) -> str:
    edits = SequenceMatcher(None, original, words, autojunk=False).get_opcodes()
    # Text before or after the comment may be the user's own; an edit inside it says more.
    changes = [edit for edit in edits if edit[0] != "equal"]
    inside = (edit for edit in changes if edit[0] != "insert" or 0 < edit[1] < len(original))
    if (edit := next(inside, None)) is None:
        return "has text added to a generated comment; put it in a comment of its own"
    _, low, high, start, end = edit
    wanted, found = (" ".join(part[:12]) for part in (original[low:high], words[start:end]))
    place = f' after "{" ".join(original[max(low - 6, 0) : low])}"' if low else ""
    if wanted and found:
        return f'has "{found}" where "{wanted}" belongs{place}'
    return f'lacks "{wanted}"{place}' if wanted else f'adds "{found}"{place}'


def audit(header: str, generated: Iterable[str]) -> tuple[str, list[str]]:
    """Compare the comments of `header` with those in the `generated` texts.

    Returns how they depart from those, or "" if they do not; and the first words of each comment
    that is the user's own, whose truth nothing checks.
    """
    originals, own = [words for text in generated for words in _worded(text)], list[str]()
    for words in _unmatched(_worded(header), set(originals)):
        phrases = _phrases(words)
        nearest = max(originals, key=lambda original: len(phrases & _phrases(original)))
        if phrases & _phrases(nearest):
            return _departure(words, nearest), own
        if _CLAIM.search(" ".join(words)):
            return f'adds a claim: "{" ".join(words[:20])}"', own
        own += [" ".join(words[:12])] * bool(words)
    return "", own
