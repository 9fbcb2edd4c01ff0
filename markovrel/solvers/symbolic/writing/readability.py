"""The one measure by which the arrangements of a formula are compared: how hard each is to read."""

from collections.abc import Iterable

from markovrel.expressions.expr import Expr, leaves, postorder

# The cost of each piece of notation, where a name costs 1. All are empirical, and choose only among equal formulas.
_SIGN = 0.4  # between two terms of a sum
_MINUS = 0.3
_BRACKETS = 1.0
_FRACTION = 1.1
_EXPONENT = 0.4  # that is a number
_NESTED_FRACTION = 4.0
_DEFINITION = 2.5  # for looking a name up
_NEW_NOTATION = 30.0  # for learning what a convolution's symbol means
_LINE = 34.0  # whatever passes this no longer fits one line, and counts half as much again


def effort(expr: Expr) -> float:
    """Return how hard an expression is to read, in units of one name or short number."""
    cost: dict[Expr, float] = {}
    divides: set[Expr] = set()  # a fraction bar shows in these
    for part in postorder([expr], lambda inner: inner.op != "let"):
        args = part.args if part.op != "let" else ()
        part_cost = sum(
            cost[arg] + _BRACKETS * (arg.op == "add" and part.op in ("mul", "inv", "pow", "neg")) for arg in args
        )
        if part.op == "number":
            lengths = [len(str(abs(whole))) for whole in (part.value.numerator, part.value.denominator) if whole != 1]
            part_cost = sum(1 + max(0, length - 2) / 3 for length in lengths) or 0.5
        elif part.op == "pow" and args[1].op == "number":
            part_cost += _EXPONENT - cost[args[1]]
        elif part.op == "inv":
            part_cost += _FRACTION + _NESTED_FRACTION * (args[0] in divides)
        elif part.op == "mul" and any(arg.op == "inv" for arg in args):
            part_cost += _NESTED_FRACTION * sum(arg in divides for arg in args if arg.op != "inv")
        elif part.op != "mul":
            part_cost += {"add": _SIGN * (len(args) - 1), "neg": _MINUS}.get(part.op, 1)
        if part.op == "inv" or (part.op in ("add", "mul", "neg", "pow") and divides.intersection(args)):
            divides.add(part)
        cost[part] = part_cost
    return cost[expr]


def total_effort(main: Expr, meanings: Iterable[Expr]) -> float:
    """Return how hard a formula is to read together with the meanings of its names."""
    lines = [effort(main), *map(effort, meanings)]
    notation = _NEW_NOTATION if leaves([main], "convolution") else 0
    return sum(line + max(0, line - _LINE) / 2 for line in lines) + _DEFINITION * (len(lines) - 1) + notation
