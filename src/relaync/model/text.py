"""Keeps users' text as text wherever it is written."""


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that a terminal shows them rather than obeys them.

    >>> print(printable("a\\x1b[2Jb"))
    a\\x1b[2Jb
    """
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in str(text))


def shortened(text: object, width: int = 60) -> str:
    """`printable`, cut to `width` characters."""
    shown = printable(text)
    return shown if len(shown) <= width else f"{shown[: width - 3]}..."
