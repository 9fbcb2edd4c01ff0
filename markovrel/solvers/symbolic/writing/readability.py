"""The one measure by which the arrangements of a formula are compared: how hard each is to read."""

from collections.abc import Iterable

from markovrel.expressions.expr import Expr, leaves, postorder

_SIGN, _MINUS, _BRACKETS, _FRACTION, _EXPONENT, _NESTED_FRACTION = 0.4, 0.3, 1.0, 1.1, 0.4, 4.0
_DEFINITION = 2.5  # for looking a name up

_NEW_NOTATION = 30.0  # for learning what a convolution's symbol means
_LINE = 34.0  # whatever passes this no longer fits one line, and counts half as much again


def effort(expr: Expr) -> float:
    """A name or a number counts 1. The constants above price the rest."""
    cost: dict[Expr, float] = {}
    divides: set[Expr] = set()  # a fraction bar shows in these
    for part in postorder([expr], lambda inner: inner.op != "let"):
        args = part.args if part.op != "let" else ()
        own = sum(cost[arg] + _BRACKETS * (arg.op == "add" and part.op in ("mul", "inv", "pow", "neg")) for arg in args)
        if part.op == "number":
            lengths = [len(str(abs(whole))) for whole in (part.value.numerator, part.value.denominator) if whole != 1]
            own = sum(1 + max(0, length - 2) / 3 for length in lengths) or 0.5
        elif part.op == "pow" and args[1].op == "number":
            own += _EXPONENT - cost[args[1]]
        elif part.op == "inv":
            own += _FRACTION + _NESTED_FRACTION * (args[0] in divides)
        elif part.op == "mul" and any(arg.op == "inv" for arg in args):
            own += _NESTED_FRACTION * sum(arg in divides for arg in args if arg.op != "inv")
        elif part.op != "mul":
            own += {"add": _SIGN * (len(args) - 1), "neg": _MINUS}.get(part.op, 1)
        if part.op == "inv" or (part.op in ("add", "mul", "neg", "pow") and divides.intersection(args)):
            divides.add(part)
        cost[part] = own
    return cost[expr]


def total_effort(main: Expr, meanings: Iterable[Expr]) -> float:
    lines = [effort(main), *map(effort, meanings)]
    notation = _NEW_NOTATION if leaves([main], "convolution") else 0
    return sum(line + max(0, line - _LINE) / 2 for line in lines) + _DEFINITION * (len(lines) - 1) + notation
