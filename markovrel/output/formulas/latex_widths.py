"""The width of displayed mathematics in 10-point Computer Modern, estimated from its LaTeX.

Letters have the widths of the fonts cmmi10 and cmr10, rounded up by classes, and the spaces around signs are TeX's.
The tests compile formulas, and check that what this calls narrow enough does fit.
"""

import re
from collections import deque
from functools import lru_cache

from markovrel.support.names import GREEK

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)
_SCRIPT = 0.82  # the width of a letter in a subscript, relative to that on the line
_WIDTHS = {
    **dict.fromkeys("0123456789/*", 5.0),
    **dict.fromkeys("()[]", 3.9),
    **dict.fromkeys(".'!|", 2.9),
    **dict.fromkeys("ceijlorst", 4.9),
    **dict.fromkeys("mw", 8.8),
    **dict.fromkeys("MW", 10.9),
    **{",": 4.5, " ": 0.0, "$": 0.0, r"\,": 1.7, "\\ ": 3.4, r"\left": 4.7, r"\right": 4.7},
    **{r"\quad": 10.0, r"\sum": 16.2, r"\prod": 14.5, r"\infty": 10.0, r"\ldots": 13.4},
    **{"\\" + name: 8.4 if name[0].isupper() else 6.5 for name in GREEK},
}
_SIGNS = {"+": 12.3, "-": 12.3, r"\pm": 12.3, r"\cdot": 7.3, r"\times": 12.3, r"\gets": 15.6}
_SIGNS |= dict.fromkeys(["=", "<", ">", r"\ne", r"\le", r"\ge", r"\approx", r"\land", r"\lor"], 13.4)
_FONTS = (r"\text", r"\mathrm", r"\mathit", r"\operatorname")


@lru_cache(maxsize=4096)
def latex_width(latex: str) -> float:
    """Return the width of a formula in points."""
    if array := re.search(r"\\begin\{array\}\{c+\}(.*)\\end\{array\}", latex):
        rows = [row.split(" & ") for row in array[1].split(r" \\ ")]
        return 20 + sum(10 + max(map(latex_width, column)) for column in zip(*rows))
    return _group(deque(_TOKEN.findall(latex)), is_script=False, is_text=False)


def _group(tokens: deque[str], is_script: bool, is_text: bool) -> float:
    """Consume the tokens up to a closing brace, and return their width."""
    width = 0.0
    while tokens and tokens[0] != "}":
        scripts = []
        while tokens and tokens[0] in "_^":
            tokens.popleft()
            scripts.append(_SCRIPT * _item(tokens, True, is_text) + 0.5)
        width += max(scripts) if scripts else _item(tokens, is_script, is_text)
    if tokens:
        tokens.popleft()
    return width


def _item(tokens: deque[str], is_script: bool, is_text: bool) -> float:
    token = tokens.popleft()
    if token == "{":
        return _group(tokens, is_script, is_text)
    if token in (r"\frac", r"\binom"):
        widest = max(_item(tokens, is_script, is_text), _item(tokens, is_script, is_text))
        return widest + (4.1 if token == r"\frac" else 15)
    if token == r"\sqrt":
        return 10.6 + _item(tokens, is_script, is_text)
    if token in _FONTS:
        return _item(tokens, is_script, token == r"\text")
    if token == r"\ensuremath":
        return 0
    if token == " " and is_text:
        return 3.4
    if token in _SIGNS:
        return 7.8 if is_script else _SIGNS[token]
    if token in _WIDTHS:
        return _WIDTHS[token]
    if token.startswith("\\"):
        return 5.5 * min(len(token) - 1, 3) + 1.7  # such as \exp
    return 8.5 if token.isupper() else 6.0
