"""Answers that are formulas in other answers, such as 1 − P or R/T. Their errors are carried along in balls."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from markovrel.analysis.measuring.rounding import to_answer
from markovrel.expressions.arithmetic import ENCLOSING, ball, exact_value, literal, precision
from markovrel.expressions.expr import Expr, Program, Undefined, leaves, node
from markovrel.model.questions.answer import Answer, Options, Provenance
from markovrel.model.questions.estimate import Estimate
from markovrel.model.questions.query import Combination, Time
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import NoAnswer

_BITS = 1200  # of precision: enough to hold 1 − x for an x as small as the least double, 2**-1074


def _enclosure(answer: Answer, row: int) -> Any:
    """A ball, or an exact number, that holds the true value of one row of an answer."""
    from flint import arb

    value, error = float(answer.values[row]), float(answer.errors[row])
    if math.isinf(value) and not error:
        return arb(value)
    if answer.complements[row] < 0.5:  # near 1 the complement holds the digits
        return 1 - arb(float(answer.complements[row]), float(answer.complement_errors[row]))
    return arb(value, error) if error else exact_value(value)


def compound_answer(
    query: Combination, times: Sequence[Time], operands: Sequence[Answer], valuation: Valuation, options: Options
) -> Answer:
    """The value of a formula in other answers. A verdict is 1 or 0, with the error 1 if it is left open."""
    program = Program([query.formula])
    known = {name: valuation.one(node("param", value=name)) for name in leaves([query.formula], "param")}

    def value_at(row: int) -> Any:
        def leaf(part: Expr) -> Any:
            if part.op == "operand":
                return _enclosure(operands[part.value], min(row, len(operands[part.value].values) - 1))
            return known[part.value] if part.op == "param" else literal(part)

        [value] = program.run(ENCLOSING, leaf)
        if isinstance(value, Undefined) and not query.is_verdict:
            raise NoAnswer(f"{query.name} has no value: {value.reason}")
        if isinstance(value, Undefined):
            return ball(0).union(ball(1))
        value = ball(value)
        return float(value.mid()) if value.is_exact() and not value.is_finite() and not value.is_nan() else value

    with precision(_BITS):
        values = [value_at(row) for row in range(len(times))]
        sources = [answer.provenances[0] for answer in operands] or [Provenance("arithmetic")]
        balls = Estimate(np.array(values, dtype=object), None)
        return to_answer(
            query,
            times,
            balls,
            None,
            [Provenance.joined(sources, ", ")] * len(times),
            options.rtol or 0,
            options.certify,
        )
