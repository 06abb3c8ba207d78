"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    r"""
    >>> print(printable("pump\x1b[2J-7\n"))
    pump\x1b[2J-7\n
    """
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
