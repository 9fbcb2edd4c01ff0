"""Names as users type them: normal form, Greek letters, and spellings for other languages."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterable

RESERVED = frozenset(["t", "if", "else", "for", "in", "from", "when", "and", "or", "not", "true", "false"])
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau upsilon"
GREEK = dict(zip([*_LETTERS.split(), "phi", "chi", "psi", "omega"], "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
GREEK |= {name.title(): letter.upper() for name, letter in GREEK.items() if letter.upper() in "ΓΔΘΛΞΠΣΥΦΨΩ"}
SPELT = {letter: name for name, letter in GREEK.items()}
_GREEK_START = re.compile(f"({'|'.join(GREEK)})(?![a-z])")


def normalise(name: str) -> str:
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def in_greek(name: str) -> str:
    """Replace the name of a Greek letter at the start of a name by the letter: ``lambda_1`` becomes ``λ_1``."""
    start = _GREEK_START.match(name)
    return GREEK[start[1]] + name[start.end() :] if start else name


def spelt_out(name: str) -> str:
    return "".join(SPELT.get(letter, letter) for letter in name)


def find_name(name: str, declared: Iterable[str]) -> str | None:
    """The declared name that is meant: ``lambda`` also finds ``λ``, and the reverse."""
    name = normalise(name)
    known = list(declared)
    if name in known:
        return name
    if name in RESERVED and name + "_" in known:
        return name + "_"
    wanted = {spelt_out(name), spelt_out(name.removesuffix("_"))}
    return next((other for other in known if spelt_out(other) in wanted), None)


def split_subscript(name: str) -> tuple[str, str]:
    """A name as a paper would set it: ``lambda_DU`` and ``λDU`` are both λ with the subscript DU."""
    name = in_greek(name)
    stem, _, rest = name.partition("_")
    if stem and rest:
        return stem, rest
    if name[0] in SPELT and not all(letter in SPELT for letter in name[:2]):
        return name[0], name[1:]
    parts = re.fullmatch(r"(\D+)(\d+)", name)
    return (parts[1], parts[2]) if parts else (name, "")


def ascii_name(name: str) -> str:
    """An identifier of ASCII letters, digits and underscores that starts with a letter."""

    def spell(letter: str) -> str:
        plain = unicodedata.normalize("NFKD", letter)[0]
        if plain.isascii():
            return plain if plain.isalnum() else "_"
        words = unicodedata.name(letter, "").split()
        if "LETTER" not in words:
            return f"u{ord(letter):x}" if letter.isalnum() else "_"
        word = re.sub(r"\W", "", words[-1])
        return word.title() if letter.isupper() else word.lower()

    text = "".join(map(spell, spelt_out(name)))
    return text if text[:1].isalpha() else "x" + text


def unused_name(wanted: str, taken: Container[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def distinct_names(names: Iterable[str], spell: Callable[[str], str], reserved: Iterable[str]) -> dict[str, str]:
    """Spell each name for another language. Names that need no change keep their spelling."""
    taken = set(reserved)
    chosen = {}
    for name in sorted(names, key=lambda name: spell(name) != name or name in taken):
        chosen[name] = unused_name(spell(name), taken)
        taken.add(chosen[name])
    return chosen
