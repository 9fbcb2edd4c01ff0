"""Sets of states as a user names them in a measure."""

import re

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import DOWN, Expr, node
from markovrel.expressions.operations import PARAMETERS, TIME
from markovrel.language.expansion.check import NameCheck
from markovrel.language.expansion.resolve import Resolver
from markovrel.language.syntax.parse import parse_expression
from markovrel.model.chains.single_states import state_condition
from markovrel.model.system import System, state_set
from markovrel.support.diagnostics import InputError, Problems, suggest, whole
from markovrel.support.names import normalise


def find_states(instance: Instance, text: str) -> Expr:
    """The set of states that a text names: a label, a state as it is printed, or a condition on states or variables."""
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
            return state_condition(chain, chain.names.index(text))
    if not system.variables and re.search(r"\b(and|or|not)\b|[&|!(∧∨¬]", text):
        return _condition_on_named_states(instance, text)
    known = [*system.labels, *system.states]
    raise InputError(f"the model has no state or label '{text}'", hint=suggest(text, known))


def _condition_on_named_states(instance: Instance, text: str) -> Expr:
    """A condition such as ``derated or out[2]``, in which each name is that of a state or a label."""
    resolver = Resolver(instance.system.unit, instance.system.definitions)

    def states_of(written: Expr) -> Expr:
        if written.op in ("and", "or", "not"):
            return apply(written.op, *map(states_of, written.args))
        if written.op == "group":
            return states_of(written.args[0])
        if written.op == "element":
            indices = ",".join(str(resolver.integer(index, {}, "an index")) for index in written.args)
            return find_states(instance, f"{written.value}[{indices}]")
        if written.op in ("name", "unit"):
            return find_states(instance, written.value)
        raise InputError("a condition on named states joins states and labels with and, or and not", written.span)

    return states_of(parse_expression(whole("the condition", text).source))


def _condition(system: System, text: str) -> Expr:
    written, problems = parse_expression(whole("the condition", text).source), Problems()
    names = ({"down": DOWN, "up": node("not", DOWN)} if system.has_down else {}) | system.definitions
    NameCheck(names, problems, parts={part.name.partition("[")[0] for part in system.parts}).expression(written)
    problems.raise_errors()
    resolver = Resolver(system.unit, names)
    return resolver.forbid(resolver.condition(written, {}), PARAMETERS | TIME, "a condition", written.span)
