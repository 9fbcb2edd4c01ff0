"""Text in a CSV cell, kept from being run as a formula by a spreadsheet."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def defused(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula, against CSV injection."""
    return "'" + text if text.lstrip("'").lstrip(" ").startswith(_FORMULA_STARTS) else text


def restored(text: str) -> str:
    """Remove the apostrophe that ``defused`` added."""
    return text[1:] if text.startswith("'") and defused(text[1:]) == text else text
