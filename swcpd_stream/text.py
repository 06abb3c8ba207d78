"""Text for people: safe in a terminal, matched to the word that they meant, and counted."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

# Joiners, marks of direction and the soft hyphen: parts of words, which reverse nothing.
SPELLING = "\u200c\u200d\u200e\u200f\u061c\u00ad"


def printable(text: str) -> str:
    r"""Controls are escaped. Spaces of any width are not.

    >>> print(printable("pump\x1b[2J-7\u202e\n"))
    pump\x1b[2J-7\u202e\n
    >>> printable("a\u3000b\u00a0c\u200cd") == "a\u3000b\u00a0c\u200cd"
    True
    """
    if text.isprintable():
        return text
    return "".join(letter if _is_harmless(letter) else repr(letter)[1:-1] for letter in text)


def _is_harmless(letter: str) -> bool:
    return letter.isprintable() or letter in SPELLING or unicodedata.category(letter) == "Zs"


def nearest(word: str, choices: Iterable[str]) -> str:
    folded = {choice.casefold(): choice for choice in sorted(choices)}
    return folded[difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0)[0]]


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "device"), counted(1200, "reading")
    ('1 device', '1,200 readings')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int) -> str:
    """
    >>> listed(["flow", "temp", "rpm"], 2)
    'flow, temp and 1 more'
    """
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name or '""' for name in names[:most]) + more


def duration(seconds: float) -> str:
    """
    >>> duration(90), duration(1500), duration(100_000), duration(200_000)
    ('90 s', '25 min', '28 h', '2 days')
    """
    units = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    unit, size = next((one for one in units if seconds >= 2 * one[1]), units[-1])
    return f"{seconds / size:.0f} {unit}"
