"""Reads a Spec in which the length of an array of parts is a symbol. Nothing is inferred from sample sizes.

The down condition must see the array in one place, as any, all, atleast or a count of its parts that are up or down.
That place is replaced by the state of one element, which then stands for "at least so many are down".
"""

from dataclasses import replace
from typing import NamedTuple

from markovrel.expressions.expr import Expr, postorder
from markovrel.language.expansion.check import names_in
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import NoAnswer

_HINT = "write it once in the down condition, as in any(x.down), all(x.down) or atleast(k, x.up)"
# The comparison that says the same when its two sides are swapped.
_TURNED = {"ge": "le", "gt": "lt", "le": "ge", "lt": "gt", "eq": "eq", "ne": "ne"}


class OpenArray(NamedTuple):
    """The names of an array, and of the abbreviations that were added for it."""

    name: str
    length: str
    least: str  # the number of down elements that its one element stands for


def _number(value: int) -> Expr:
    return Expr("number", (), value)


def _difference(left: Expr, right: Expr, extra: int) -> Expr:
    return Expr("add", (Expr("group", (left,)), Expr("neg", (Expr("group", (right,)),)), _number(extra)))


def _side(call: Expr, array: str, function: str) -> str | None:
    """Return "up" or "down" if ``call`` applies ``function`` to the array's elements in that state, or else None."""
    argument_count = 2 if function == "atleast" else 1
    if call.op != "call" or call.value != function or len(call.args) != argument_count:
        return None
    member = call.args[-1]
    is_of_array = member.op == "member" and [(arg.op, arg.value) for arg in member.args] == [("name", array)]
    return member.value if is_of_array and member.value in ("up", "down") else None


def _as_threshold(expr: Expr, array: str, length: Expr) -> tuple[str, Expr, bool] | None:
    """Read a condition as a k-out-of-n threshold on the array; None if it is not one.

    Return the state that it counts ("up" or "down"), k, and whether it holds when k is reached.
    """
    for function, least in (("any", _number(1)), ("all", length), ("atleast", expr.args[0] if expr.args else length)):
        if side := _side(expr, array, function):
            return side, least, True
    if expr.op not in _TURNED or len(expr.args) != 2:
        return None
    for op, (count, bound) in ((expr.op, expr.args), (_TURNED[expr.op], expr.args[::-1])):
        if side := _side(count, array, "count"):
            if op in ("ge", "lt"):
                return side, bound, op == "ge"
            if op in ("gt", "le"):
                return side, _difference(bound, _number(0), 1), op == "gt"
            if bound.op == "number" and bound.value == 0:
                return side, _number(1), op == "ne"
    return None


def _without_other_questions(model: spec.Spec) -> spec.Block:
    """Return the statements without the labels, rewards and abbreviations that the moves and down set do not need."""
    lines = [
        line
        for line in model.statements
        if not isinstance(line, spec.RewardRule) and not (isinstance(line, spec.StateSet) and line.label)
    ]
    lets = {line.name: line for line in lines if isinstance(line, spec.Declaration) and line.kind == Declares.LET}
    needed: set[str] = set()
    waiting = [line for line in lines if all(line is not let for let in lets.values())]
    while waiting:
        line = waiting.pop()
        inner = line.body or () if isinstance(line, spec.Component) else [line]
        used = set(names_in(expr for statement in spec.walk(inner) for expr in spec.expressions_of(statement))) - needed
        needed |= used
        waiting += [lets[name] for name in used if name in lets]
    return tuple(line for line in lines if all(line is not let or name in needed for name, let in lets.items()))


def _with_one_element(lines: spec.Block, array: spec.PartLine) -> tuple[spec.Block, OpenArray]:
    """Return the statements with the array cut to one element, and with names for its length and threshold."""
    name = array.name
    refusal = NoAnswer(f"the length of '{name}' cannot be kept as a symbol here", array.span, _HINT)
    if any(isinstance(line, spec.ResourceLine) for line in spec.walk(lines)):
        raise NoAnswer(f"the length of '{name}' can be kept as a symbol only without crews and stores", array.span)
    (index, first, last), *other_axes = array.axes
    mentions = [
        part
        for line in spec.walk(lines)
        for part in postorder(spec.expressions_of(line))
        if part.op in ("name", "element") and part.value == name
    ]
    if other_axes or len(mentions) != 1 or index in names_in(argument.value for argument in array.arguments):
        raise refusal
    length = _difference(last, first, 1)
    thresholds = []

    def replaced(expr: Expr) -> Expr:
        if (threshold := _as_threshold(expr, name, length)) is None:
            return Expr(expr.op, tuple(map(replaced, expr.args)), expr.value, expr.span) if expr.args else expr
        side, least, holds = threshold
        thresholds.append(least if side == "down" else _difference(length, least, 1))
        is_down = Expr("call", (Expr("member", (mentions[0],), "down", expr.span),), "any", expr.span)
        return is_down if holds == (side == "down") else Expr("not", (is_down,), None, expr.span)

    def changed(line: spec.Statement) -> spec.Statement:
        if isinstance(line, spec.StateSet) and line.condition is not None:
            return replace(line, condition=replaced(line.condition))
        if isinstance(line, spec.Declaration) and line.kind == Declares.LET and line.value is not None:
            return replace(line, value=replaced(line.value))
        return replace(line, axes=((index, _number(1), _number(1)),)) if line is array else line

    lines = tuple(map(changed, lines))
    if not thresholds:
        raise refusal
    opened = OpenArray(name, f"length of {name}", f"least down of {name}")
    added = (
        spec.Declaration(Declares.LET, opened.length, length),
        spec.Declaration(Declares.LET, opened.least, thresholds[0]),
    )
    return (*lines, *added), opened


def with_open_arrays(model: spec.Spec, open_names: set[str]) -> tuple[spec.Spec, list[OpenArray]]:
    """Return the model with one element in each array whose length uses ``open_names``, and those arrays.

    ``open_names`` are the kept constants, and those that follow from them.
    """
    arrays = [
        line
        for line in model.statements
        if isinstance(line, spec.PartLine) and open_names & {*names_in(end for _, *ends in line.axes for end in ends)}
    ]
    lines = _without_other_questions(model)
    opened = []
    for array in arrays:
        lines, names = _with_one_element(lines, array)
        opened.append(names)
    return replace(model, statements=lines), opened
