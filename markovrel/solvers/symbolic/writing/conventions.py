"""How one model's author writes: which names are rates, which of them are the fast ones, and the order of factors."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from markovrel.expressions.expr import ONE, Expr, postorder
from markovrel.support.names import in_greek

_NAMES = ("param", "symbol", "let")
# A rate that is so many times greater than the one before it starts a new class of speed. It is empirical.
_FASTER = 8
# The conventions are read from the first so many distinct rates. It is empirical, and changes no value.
_MOST_READ = 300


def names_within(expr: Expr) -> list[str]:
    return [part.value for part in postorder([expr], lambda inner: inner.op != "let") if part.op in _NAMES]


def natural_order(name: str) -> list[Any]:
    """Return a sort key by which λ2 comes before λ10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", in_greek(name)))]


class Conventions:
    """The habits of a model's author, read from its rates, which decide the order of terms and factors."""

    def __init__(self, rates: Iterable[Expr], typical: Callable[[Expr], float]) -> None:
        """``typical`` gives the value of an expression at the file's parameters."""
        self.typical = cache(typical)
        written = list(dict.fromkeys(rates))[:_MOST_READ]
        sums = [part for part in postorder(written) if part.op == "add"]
        self.complements = {part.args[1].args[0] for part in sums if _is_complement(part)}
        self._plain = {name for part in sums if any(a.op == "number" for a in part.args) for name in names_within(part)}
        self._rates: dict[str, Expr] = {}  # and the times that stand for rates
        self._places: dict[str, tuple[int, int]] = {}
        for rate in sorted(written, key=lambda rate: len(names_within(rate)) > 1):
            self._read(rate)

    def _read(self, rate: Expr) -> None:
        if rate.op in _NAMES:
            self._rates.setdefault(rate.value, rate)
        factors = [arg for arg in rate.args if names_within(arg) and not self._plain.issuperset(names_within(arg))]
        if rate.op == "mul" and factors:
            factors = [min(factors, key=self._unlike_a_rate)]
            for i, arg in enumerate(rate.args):
                for name in names_within(arg) if arg is not factors[0] else ():
                    self._places.setdefault(name, (1 if i > rate.args.index(factors[0]) else -1, len(self._places)))
        for factor in factors if rate.op in ("add", "mul", "neg", "inv", "let") else ():
            self._read(factor)

    def _unlike_a_rate(self, factor: Expr) -> tuple[bool, bool, bool, float]:
        names = names_within(factor)
        is_usual = any(in_greek(name)[0] in "λΛμν" for name in names)
        return not self._rates.keys() & set(names), not is_usual, factor.op != "inv", abs(self.typical(factor))

    def is_rate(self, expr: Expr) -> bool:
        return any(name in self._rates for name in names_within(expr))

    def rank(self, factor: Expr) -> tuple[Any, ...]:
        """Return the sort key of a factor.

        The order is: numbers, what the author puts before a rate, rates, what follows them, and sums of rates.
        """
        base = factor.args[0] if factor.op == "pow" else factor
        names = names_within(base)
        if not names:
            return (0 if base.op == "number" else 5,)
        if self.is_rate(base):
            return (2, natural_order(names[0])) if base.op != "add" else (4,)
        side, place = min(self._places.get(name, (-1, -1)) for name in names)
        return 2 + side, [place, *natural_order(names[0])] if place >= 0 else [place]

    def speeds(self, atoms: Iterable[Expr]) -> dict[Expr, int]:
        """Return the class of speed of each atom: from 1 for the slowest rates, and 0 for anything that is no rate."""
        speeds = dict.fromkeys(atoms, 0)
        level = 0
        last = -math.inf
        for atom in sorted(filter(self.is_rate, speeds), key=lambda atom: abs(self.typical(atom))):
            level += abs(self.typical(atom)) > _FASTER * last
            speeds[atom] = level
            last = abs(self.typical(atom))
        return speeds


def _is_complement(expr: Expr) -> bool:
    return len(expr.args) == 2 and expr.args[0] is ONE and expr.args[1].op == "neg"
