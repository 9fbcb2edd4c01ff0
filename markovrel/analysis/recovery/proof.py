"""Whether a repaired system always recovers, which a limit from truncation or simulation needs to know."""

from contextlib import suppress

import numpy as np

from markovrel.analysis.recovery.ranks import RankProof
from markovrel.analysis.recovery.rules import SymbolicRules
from markovrel.analysis.recovery.search import has_one_closed_class
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.connectivity import adjacency, closed_classes, components
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.valuation import Valuation
from markovrel.solvers.decision_diagrams.building import Conditions, first_that_fits
from markovrel.statespace.build import Budget, ChainCache
from markovrel.support.diagnostics import Error

_MOST_LISTED_STATES = 200_000  # that the last resort, an explicit search, may explore; empirical


def always_recovers(valuation: Valuation) -> bool:
    """Whether a proof was found that every run ends in one closed class. False does not disprove it.

    Three proofs are tried, the quickest first: a ranking function, a symbolic search, and an explicit search.
    """

    def by_diagrams(_: list[int], conditions: Conditions) -> bool:
        rules = SymbolicRules(valuation, conditions)
        return RankProof(rules).holds() or has_one_closed_class(rules)

    with suppress(Error):
        if variables := valuation.system.variables:
            return first_that_fits([list(range(len(variables)))], by_diagrams)
    with suppress(Error):
        chain = ChainCache(valuation.system, Budget(_MOST_LISTED_STATES)).get(BuildRequirements())
        graph = StateGraph(chain, valuation)
        moves = adjacency(graph.all_moves)
        transient, classes = closed_classes(moves, np.flatnonzero(graph.live))
        return len(classes) == 1 and len(np.unique(components(moves)[0][transient])) == len(transient)
    return False
