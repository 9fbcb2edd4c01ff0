"""Tables of distinct rates. A very long one is held as a few templates, each with arrays of the numbers in it."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import constant, substitute
from markovrel.expressions.expr import ZERO, Expr, Program, Undefined, node, number, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.expressions.running_error import WITH_RUNNING_ERROR, converted, is_supported, is_surely_positive, widen

NO_VALUE = -(2**62) - 1  # in a row of numbers, it marks an index out of range or a division by zero
_MOST_BITS = 4000  # a longer fraction is left to exact arithmetic; an empirical limit


@dataclass(frozen=True)
class RateTemplate:
    """An expression over the state, and the parts of it that are whole numbers once multiplied by their scales."""

    expr: Expr
    parts: tuple[tuple[Expr, int], ...] = ()

    def filled(self, values: Sequence[int]) -> Expr:
        """The expression for one row of numbers, which has an entry for each of ``parts``."""
        known = {}
        for (part, scale), value in zip(self.parts, values):
            if value == NO_VALUE:
                is_index = any(inner.op == "pick" for inner in postorder([part]))
                known[part] = node("pick", ZERO, ZERO) if is_index else node("inv", ZERO)
            else:
                known[part] = constant(bool(value)) if part.kind == "bool" else number(Fraction(value, scale))
        return substitute([self.expr], known)[0] if known else self.expr

    def estimates(self, rows: np.ndarray, exact: Callable[[Expr], Any]) -> np.ndarray:
        """The value for each row of numbers; NaN unless it is sure to be positive and accurate."""
        columns = {part: (column, scale) for (part, scale), column in zip(self.parts, rows.T)}

        def opens(part: Expr) -> bool:
            return part not in columns and bool(part.uses & STATE) and is_supported(part)

        def leaf(part: Expr) -> Any:
            if part in columns:
                column, scale = columns[part]
                return converted(np.where(column == NO_VALUE, np.nan, column.astype(np.longdouble) / scale))
            value = Undefined("") if part.uses & (STATE | TIME) else exact(part)
            is_usable = (
                not isinstance(value, Undefined | bool)
                and (value.numerator * value.denominator).bit_length() < _MOST_BITS
            )
            return converted(widen([value])[0] if is_usable else np.longdouble("nan"))

        with np.errstate(all="ignore"):
            [with_error] = Program([self.expr], opens).run(WITH_RUNNING_ERROR, leaf)
            return np.broadcast_to(
                np.where(is_surely_positive(with_error), with_error[0], np.nan).astype(float), len(rows)
            )


class LongTable(Sequence[Expr]):
    """A table of rates that acts as a tuple of expressions, and makes each only when it is asked for."""

    def __init__(self, families: Sequence[tuple[RateTemplate, np.ndarray]]) -> None:
        self.families = families
        self._starts = [0, *itertools.accumulate(len(rows) for _, rows in families)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        family = bisect.bisect_right(self._starts, index) - 1
        template, rows = self.families[family]
        return template.filled(rows[index - self._starts[family]].tolist())

    def __iter__(self) -> Iterator[Expr]:
        return (template.filled(row) for template, rows in self.families for row in rows.tolist())

    def estimates(self, exact: Callable[[Expr], Any]) -> np.ndarray:
        return np.concatenate([template.estimates(rows, exact) for template, rows in self.families])


RateTable = tuple[Expr, ...] | LongTable


def joined(tables: Sequence[RateTable]) -> RateTable:
    if not any(isinstance(table, LongTable) for table in tables):
        return tuple(expr for table in tables for expr in table)
    single = np.zeros((1, 0), dtype=np.int64)
    groups = (
        table.families if isinstance(table, LongTable) else [(RateTemplate(expr), single) for expr in table]
        for table in tables
    )
    return LongTable([family for group in groups for family in group])
