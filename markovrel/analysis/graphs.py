"""The size of a model's graph, its jump probabilities, and the graph itself for networkx."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, Expr, Undefined
from markovrel.expressions.notation import Notation
from markovrel.model.chain import BuildRequirements
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.support.diagnostics import Diagnostic


def count_states(instance: Instance) -> tuple[dict[str, int], list[Diagnostic]]:
    """Counts of the whole reachable graph. Symmetric states are counted without being listed, where that is sound."""
    system = instance.system
    if system.variables and instance.budget.reduce:
        from markovrel.statespace.orbits import count_by_orbits

        downs = [condition for condition in (system.down, *(phase.down for phase in system.phases)) if condition]
        requirements = BuildRequirements(observed=tuple(downs))
        counts = count_by_orbits(
            system, requirements, lambda: GraphChecks(instance.chain(requirements), instance.valuation)
        )
        if counts is not None:
            return counts, instance.warnings(requirements)
    graph_checks = GraphChecks(instance.chain(), instance.valuation)
    counts = {
        "states": int(graph_checks.live.sum()),
        "transitions": int(graph_checks.successor_counts()[graph_checks.live].sum()),
        "up_states": int((graph_checks.live & ~graph_checks.down).sum()),
    }
    return counts, instance.warnings()


def _floats(instance: Instance, exprs: list[Expr]) -> list[float | None]:
    return [
        None if isinstance(value, Undefined) else float(value) for value in instance.valuation.attempt(tuple(exprs))
    ]


def jump_probabilities(instance: Instance) -> Iterator[tuple[str, str, float | None, Expr]]:
    """Each edge's rate over its state's exit rate."""
    chain = instance.listable_chain("listing the jumps")
    flow, found = GraphChecks(chain, instance.valuation).rates, []
    for source in range(chain.size):
        rates = flow.merged(source)
        scale = apply("inv", apply("add", *rates.values()))
        found += [
            (source, target, ONE if len(rates) == 1 else apply("mul", rate, scale)) for target, rate in rates.items()
        ]
    for (source, target, expr), value in zip(found, _floats(instance, [expr for _, _, expr in found])):
        yield chain.names[source], chain.names[target], value, expr


def as_networkx(instance: Instance) -> Any:
    import networkx

    chain, system = instance.chain(), instance.system
    graph_checks, names = GraphChecks(chain, instance.valuation), chain.names
    graph = networkx.DiGraph(title=system.title, unit=system.unit)
    starts = np.zeros(chain.size)
    np.add.at(
        starts,
        chain.initial.states,
        np.array(_floats(instance, list(chain.initial.table)), dtype=float)[chain.initial.codes],
    )
    labels = {label: chain.space.holds(condition) for label, condition in system.labels.items()}
    for state, name in enumerate(names):
        graph.add_node(name, down=bool(graph_checks.down[state]), initial=float(starts[state]))
        graph.nodes[name]["labels"] = [label for label, mask in labels.items() if mask[state]]
        if state in system.captions:
            graph.nodes[name]["caption"] = system.captions[state]
    edges = [
        (source, target, rate)
        for source in range(chain.size)
        for target, rate in graph_checks.rates.merged(source).items()
    ]
    rates = list({rate: None for _, _, rate in edges})
    known = {rate: (value, Notation().write(rate)) for rate, value in zip(rates, _floats(instance, rates))}
    for source, target, rate in edges:
        value, text = known[rate]
        graph.add_edge(names[source], names[target], rate=text if value is None else value, expression=text)
    return graph
