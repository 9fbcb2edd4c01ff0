"""A formula as a list of assignments, with names that are safe in one programming language."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from markovrel.expressions.expr import Expr, node, postorder
from markovrel.expressions.shapes import size, symbol
from markovrel.model.questions.closed_form import Argument, ClosedForm, Definition, Loop, in_order_of_need
from markovrel.support.diagnostics import printable
from markovrel.support.names import distinct_names, unused_name
from markovrel.support.units import STEP
from markovrel.support.version import __version__

# A repeated part with more names and numbers than this is computed once. It is empirical.
_LONGEST_REPEATED = 6


class Statements:
    """A formula as the assignments of a program.

    They run in this order: the ``derived`` parameters, the ``steps``, the ``loop``, and ``main``.
    """

    def __init__(self, form: ClosedForm, spell: Callable[[str], str], reserved: Iterable[str]) -> None:
        self.form = form
        ready = form.for_floats
        self.variable = None if form.variable is None else form.variable.value or "t"
        self.free = [argument for argument in form.arguments if argument.definition is None]
        self.derived = _derived(form)
        self.loop = form.changed(ready).loop if form.loop else None
        main = ready(form.main)
        definitions = {name: ready(meaning) for name, meaning in form.definitions}
        definitions = {name: meaning for name, meaning in definitions.items() if name.op != "param"}
        self.main, definitions = _with_repeats_named(main, definitions, self.loop, form.taken)
        self.steps = _needed(definitions, [self.main, *(self.loop.expressions if self.loop else ())])
        parts = postorder(
            [self.main, *(meaning for _, meaning in self.steps), *(self.loop.expressions if self.loop else ())]
        )
        self._parts = [*parts, *postorder(meaning for _, meaning in self.derived)]
        self.operations = {part.op for part in self._parts}
        self.used = {part.value or "t" for part in self._parts if part.op in ("param", "symbol", "time")}
        names = [*filter(None, [self.variable]), *(argument.name for argument in form.arguments), *sorted(self.used)]
        names += [self.loop.index.value] if self.loop else []
        self.function = distinct_names([form.request.query.name], spell, reserved)[form.request.query.name]
        self.names = distinct_names(dict.fromkeys(names), spell, reserved)

    def heading(self, *, with_arguments: bool = True) -> list[str]:
        form = self.form
        request = self.form.request
        kind = "The Laplace transform of" if request.laplace else "A formula for"
        if request.laplace and form.unit == STEP:
            kind = "The generating function of"
        if request.small:
            kind = "The leading order of" if request.terms == 1 else "The first terms of"
        subject = request.query.name
        if request.derivative is not None:
            subject = f"the derivative of {subject} by {request.derivative}"
        lines = [f"Derived by markovrel {__version__}. The unit of time is {form.unit}.", ""]
        lines.append(f"{kind} {subject}" + (f": {form.title}" if form.title else "."))
        for argument in form.arguments if with_arguments else ():
            value = "" if argument.value is None else f" = {float(argument.value)!r}"
            lines.append(f"  {self.names[argument.name]}{value}" + (f"  ({argument.doc})" if argument.doc else ""))
        return [printable(line) for line in [*lines, *(note.text for note in form.notes)]]


def _derived(form: ClosedForm) -> list[tuple[Argument, Expr]]:
    arguments = {node("param", value=argument.name): argument for argument in form.arguments}
    meanings = {name: form.for_floats(arg.definition) for name, arg in arguments.items() if arg.definition is not None}
    return [(arguments[name], meanings[name]) for name in in_order_of_need(meanings)]


def _needed(definitions: dict[Expr, Expr], roots: Sequence[Expr]) -> list[Definition]:
    order = in_order_of_need(definitions)
    used = set(postorder(roots))
    for name in reversed(order):
        if name in used:
            used.update(postorder([definitions[name]]))
    return [(name, definitions[name]) for name in order if name in used]


def _with_repeats_named(
    main: Expr, definitions: dict[Expr, Expr], loop: Loop | None, taken: Iterable[str]
) -> tuple[Expr, dict[Expr, Expr]]:
    """Name each long part that stands in several places, so that it is computed once.

    A part that needs the loop's result stays where it is.
    """
    parts = postorder([main, *definitions.values()])
    names = {*taken, *(name.value for name in definitions)}
    uses = Counter(arg for part in parts for arg in part.args)
    looped = {name for name, _ in loop.starts} if loop else set()
    done: dict[Expr, Expr] = {}
    added: dict[Expr, Expr] = {}
    for part in parts:
        done[part] = node(part.op, *(done[arg] for arg in part.args), value=part.value) if part.args else part
        if looped.intersection(part.args):
            looped.add(part)
        is_value = part.kind == "number" and part.op not in ("list", "polynomial", "lambda", "inv")
        is_long = uses[part] > 1 and (size(done[part]) > _LONGEST_REPEATED or part.op in ("invert", "least_root"))
        if is_value and is_long and part not in looped:
            name = symbol(unused_name(f"part{len(added) + 1}", names))
            added[name] = done[part]
            done[part] = name
    return done[main], added | {name: done[meaning] for name, meaning in definitions.items()}
