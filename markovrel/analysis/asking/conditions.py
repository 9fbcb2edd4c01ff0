"""Sets of states as a user names them in a measure."""

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import DOWN, Expr, node, number
from markovrel.expressions.operations import PARAMETERS, TIME
from markovrel.language.expansion.check import NameCheck
from markovrel.language.expansion.resolve import Resolver
from markovrel.language.syntax.parse import parse_expression
from markovrel.model.system import System, state_set
from markovrel.support.diagnostics import InputError, Problems, suggest, whole
from markovrel.support.names import normalise


def find_states(instance: Instance, text: str) -> Expr:
    """The set of states that a text names: a label, a state as it is printed, or a condition on the variables."""
    system = instance.system
    for name in (text, normalise(text), text.strip('"'), text.replace(" ", "")):
        if name in system.labels:
            return system.labels[name]
        if name in system.states:
            return state_set([system.states.index(name)])
    if text in ("down", "up") and system.has_down:
        return DOWN if text == "down" else node("not", DOWN)
    if system.variables and not (text.isidentifier() and normalise(text) not in system.definitions):
        try:
            return _condition(system, text)
        except InputError:
            chain = instance.listable_chain("finding a state by name") if "=" in text and "==" not in text else None
            if chain is None or text not in chain.names:
                raise
            values = chain.space.values(chain.names.index(text))
            return apply(
                "and", *(node("eq", node("var", value=v), number(x)) for v, x in zip(system.variables, values))
            )
    known = [*system.labels, *system.states]
    raise InputError(f"the model has no state or label '{text}'", hint=suggest(text, known))


def _condition(system: System, text: str) -> Expr:
    written, problems = parse_expression(whole("the condition", text).source), Problems()
    names = ({"down": DOWN, "up": node("not", DOWN)} if system.has_down else {}) | system.definitions
    NameCheck(names, problems, parts={part.name.partition("[")[0] for part in system.parts}).expression(written)
    problems.raise_errors()
    resolver = Resolver(system.unit, names)
    return resolver.forbid(resolver.condition(written, {}), PARAMETERS | TIME, "a condition", written.span)
