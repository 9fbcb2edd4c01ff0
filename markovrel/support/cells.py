"""Text in a CSV cell, kept from being run as a formula by a spreadsheet."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def defused(text: str) -> str:
    return "'" + text if text.lstrip("'").lstrip(" ").startswith(_FORMULA_STARTS) else text


def restored(text: str) -> str:
    """The reverse of ``defused``."""
    return text[1:] if text.startswith("'") and defused(text[1:]) == text else text
