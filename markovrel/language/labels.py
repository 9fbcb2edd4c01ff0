"""Labels used in conditions. A label can grow until the file ends, so each use stands for it until then."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from markovrel.expressions.arithmetic import substitute
from markovrel.expressions.expr import FALSE, Expr, leaves, node
from markovrel.expressions.operations import STATE
from markovrel.model.system import Rule, System, Transitions, at_named_state
from markovrel.support.diagnostics import InputError, Span


def label_use(name: str) -> Expr:
    return node("label", value=name)


def with_labels_filled_in(system: System, spans: Mapping[str, Span | None]) -> System:
    needs = {name: leaves([condition], "label") for name, condition in system.labels.items()}
    meanings: dict[Expr, Expr] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            meanings[label_use(name)] = substitute([system.labels.get(name, FALSE)], meanings)[0]
    except CycleError as cycle:
        raise InputError(f"circular definition: {' -> '.join(cycle.args[1][::-1])}", spans[cycle.args[1][0]]) from None
    for use in (expr for expr in system.definitions.values() if expr.op == "label"):
        meanings.setdefault(use, FALSE)  # its lines stand in a loop or a branch that never runs

    @cache
    def filled(expr: Any) -> Any:
        return substitute([expr], meanings)[0] if isinstance(expr, Expr) and expr.uses & STATE else expr

    def moves(old: Transitions) -> Transitions:
        return Transitions(
            [move._replace(rate=at_named_state(filled(move.rate), move.source)) for move in old.moves],
            [
                Rule(filled(guard), tuple((variable, filled(value)) for variable, value in updates), filled(rate), span)
                for guard, updates, rate, span, _ in old.rules
            ],
        )

    return replace(
        system,
        definitions={name: filled(meaning) for name, meaning in system.definitions.items()},
        transitions=moves(system.transitions),
        events=[replace(event, transitions=moves(event.transitions)) for event in system.events],
        phases=[replace(phase, down=filled(phase.down)) for phase in system.phases],
        down=filled(system.down),
        labels={name: meanings[label_use(name)] for name in system.labels},
        rewards={
            name: [term._replace(where=filled(term.where), value=filled(term.value)) for term in terms]
            for name, terms in system.rewards.items()
        },
    )
