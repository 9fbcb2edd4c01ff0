"""A chain whose down states remember the edge by which the system failed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, node
from markovrel.model.chains.chain import Chain, Edges, StateWeights
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.model.system import RewardTerm
from markovrel.support.diagnostics import NoAnswer

OTHER, START = 0, 1  # the tags of the edges that are not told apart, and of a start in a down state


class TaggedStates:
    """Each state is one of the plain chain, its ``origin``, with a tag."""

    def __init__(self, plain: Chain, origin: np.ndarray, tags: np.ndarray) -> None:
        self._plain = plain.space
        self.origin = origin
        self.tags = tags
        self._masks: list[np.ndarray] = []

    def condition(self, mask: np.ndarray) -> Expr:
        self._masks.append(mask)
        return node("mask", value=len(self._masks) - 1)

    def name(self, state: int) -> str:
        return self._plain.name(int(self.origin[state]))

    def values(self, state: int) -> list[int]:
        return self._plain.values(int(self.origin[state]))

    def holds(self, condition: Expr) -> np.ndarray:
        """Whether a condition holds in each state.

        It is one on the plain chain, perhaps joined to some masks by ``and``; or the negation of that.
        """
        if condition.op == "not":
            return ~self.holds(condition.args[0])
        parts = condition.args if condition.op == "and" else [condition]
        plain = self._plain.holds(apply("and", *(part for part in parts if part.op != "mask")))
        return np.logical_and.reduce(
            [plain[self.origin], *(self._masks[part.value] for part in parts if part.op == "mask")]
        )

    def weigh(self, terms: Sequence[RewardTerm]) -> StateWeights:
        raise NotImplementedError("rewards are read on the plain chain")


def entering(edges: Edges, downs: Sequence[np.ndarray]) -> np.ndarray:
    """The edges that lead from up to down, under any of the down sets."""
    return np.logical_or.reduce([down[edges.targets] & ~edges.spread(down) for down in downs])


def tagged_chain(chain: Chain, downs: Sequence[np.ndarray], told: Sequence[tuple[int, int, int]]) -> Chain:
    """The chain with a copy of the down states for each edge in ``told``, and for a start in a down state.

    ``told`` lists edges as (0 for the flow or 1 + the event, source, target). The k-th, from 0, gets the tag k + 2.
    """
    if chain.on_entry:
        raise NoAnswer("failures are not split by their cause where a change of phase sets off instant moves")
    size = chain.size
    sets = [chain.rates, *chain.event_matrices]
    is_down = np.logical_or.reduce(downs)
    staying = [is_down[edges.targets] & ~entering(edges, downs) for edges in sets]
    inside = adjacency([edges.where(keep) for edges, keep in zip(sets, staying)])
    seeds = [chain.initial.states[is_down[chain.initial.states]], *(np.array([target]) for *_, target in told)]
    copies = [np.arange(size), *(np.flatnonzero(reachable(inside, seed)) for seed in seeds)]
    origin = np.concatenate(copies)
    tags = np.repeat(np.arange(len(copies)), [len(states) for states in copies])
    keys = tags * size + origin

    def with_tags(kind: int, edges: Edges, keeps_tag: np.ndarray) -> Edges:
        counts = np.diff(edges.starts)[origin]
        starts = np.concatenate([[0], np.cumsum(counts)])
        chosen = np.repeat(edges.starts[origin] - starts[:-1], counts) + np.arange(starts[-1])
        given = np.zeros(len(edges), dtype=np.int16)
        for tag, (told_kind, source, target) in enumerate(told, 2):
            row = slice(edges.starts[source], edges.starts[source + 1])
            given[row][(edges.targets[row] == target) & (told_kind == kind)] = tag
        arriving = np.where(keeps_tag[chosen], np.repeat(tags, counts), given[chosen])
        targets = np.searchsorted(keys, arriving.astype(np.int64) * size + edges.targets[chosen]).astype(np.int32)
        return replace(edges, starts=starts, targets=targets, codes=edges.codes[chosen])

    flow, *jumps = (with_tags(kind, edges, keep) for kind, (edges, keep) in enumerate(zip(sets, staying)))
    first = np.searchsorted(keys, is_down[chain.initial.states] * START * size + chain.initial.states)
    return Chain(
        chain.system, TaggedStates(chain, origin, tags), replace(chain.initial, states=first), flow, tuple(jumps)
    )
