"""The size of a model's graph, its jump probabilities, and the graph itself for networkx."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from markovrel.analysis.instance import Study
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, Expr, Undefined
from markovrel.expressions.notation import Notation
from markovrel.model.chain import Needs
from markovrel.statespace.graph_checks import Survey
from markovrel.support.diagnostics import Diagnostic


def census(study: Study) -> tuple[dict[str, int], list[Diagnostic]]:
    """Counts of the whole reachable graph. Symmetric states are counted without being listed, where that is sound."""
    system = study.system
    if system.variables and study.budget.reduce:
        from markovrel.statespace.orbits import count_by_orbits

        downs = [condition for condition in (system.down, *(phase.down for phase in system.phases)) if condition]
        needs = Needs(observed=tuple(downs))
        counts = count_by_orbits(system, needs, lambda: Survey(study.chain(needs), study.valuation))
        if counts is not None:
            return counts, study.warnings(needs)
    survey = Survey(study.chain(), study.valuation)
    counts = {
        "states": int(survey.live.sum()),
        "transitions": int(survey.successor_counts()[survey.live].sum()),
        "up_states": int((survey.live & ~survey.down).sum()),
    }
    return counts, study.warnings()


def _floats(study: Study, exprs: list[Expr]) -> list[float | None]:
    return [None if isinstance(value, Undefined) else float(value) for value in study.valuation.attempt(tuple(exprs))]


def jump_probabilities(study: Study) -> Iterator[tuple[str, str, float | None, Expr]]:
    """Each edge's rate over its state's exit rate."""
    chain = study.listable_chain("listing the jumps")
    flow, found = Survey(chain, study.valuation).flow, []
    for source in range(chain.size):
        rates = flow.merged(source)
        scale = apply("inv", apply("add", *rates.values()))
        found += [
            (source, target, ONE if len(rates) == 1 else apply("mul", rate, scale)) for target, rate in rates.items()
        ]
    for (source, target, expr), value in zip(found, _floats(study, [expr for _, _, expr in found])):
        yield chain.names[source], chain.names[target], value, expr


def as_networkx(study: Study) -> Any:
    import networkx

    chain, system = study.chain(), study.system
    survey, names = Survey(chain, study.valuation), chain.names
    graph = networkx.DiGraph(title=system.title, unit=system.unit)
    starts = np.zeros(chain.size)
    np.add.at(
        starts,
        chain.initial.states,
        np.array(_floats(study, list(chain.initial.table)), dtype=float)[chain.initial.codes],
    )
    labels = {label: chain.space.holds(condition) for label, condition in system.labels.items()}
    for state, name in enumerate(names):
        graph.add_node(name, down=bool(survey.down[state]), initial=float(starts[state]))
        graph.nodes[name]["labels"] = [label for label, mask in labels.items() if mask[state]]
        if state in system.captions:
            graph.nodes[name]["caption"] = system.captions[state]
    edges = [
        (source, target, rate) for source in range(chain.size) for target, rate in survey.flow.merged(source).items()
    ]
    rates = list({rate: None for _, _, rate in edges})
    known = {rate: (value, Notation().write(rate)) for rate, value in zip(rates, _floats(study, rates))}
    for source, target, rate in edges:
        value, text = known[rate]
        graph.add_edge(names[source], names[target], rate=text if value is None else value, expression=text)
    return graph
