"""The reachable part of a chain, with the goal and the avoided set each merged into one absorbing state.

Discounting is one more edge from every state into the avoided one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import DOWN, FALSE, ONE, Expr, Number
from markovrel.model.chains.chain import Chain, Edges, StateWeights
from markovrel.model.chains.connectivity import adjacency, reachable
from markovrel.model.chains.rate_table import joined
from markovrel.model.chains.rewards import (
    Earned,
    counted_as_phase_begins,
    earned_at_start,
    earned_in_states,
    earned_on_moves,
    is_on_moves,
    together,
)
from markovrel.model.questions.discounting import discounts_by_phase
from markovrel.model.questions.observables import Absorbed, InStates, Observable, Rewards, StateVector
from markovrel.model.questions.query import AbsorbingSets
from markovrel.model.system import Phase, System
from markovrel.model.valuation import Valuation

Stretch = tuple[Phase | None, bool]  # the phase, and whether the goal counts yet


@dataclass(frozen=True, eq=False)
class Regime:
    """How the chain moves during one stretch of time. The last regime lasts for ever."""

    phase: Phase | None
    rates: Edges
    event_matrices: tuple[Edges, ...]
    entry: Edges | None  # the immediate transitions as the regime begins, including those into absorption


@dataclass(frozen=True, eq=False)
class RewardVector:
    """A reward structure that is never negative, with one entry for each regime."""

    level: tuple[StateWeights, ...]  # the reward rate in each state
    at_jumps: tuple[tuple[StateWeights, ...], ...] | None = None  # impulses of each periodic event
    at_entry: tuple[StateWeights, ...] | None = None  # impulses as the regime begins


@dataclass(frozen=True, eq=False)
class AbsorbingChain:
    """The chain that the solvers work on, with its transitions in each regime."""

    chain: Chain
    origin: np.ndarray  # the chain's state for each of ours; the goal and the avoided set come after these
    goal: int | None
    initial: StateWeights
    regimes: tuple[Regime, ...]
    _columns: dict[Observable, RewardVector] = field(default_factory=dict)
    _rewards: dict[Observable, list[list[Earned]]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.regimes[0].rates.size

    @property
    def is_homogeneous(self) -> bool:
        return len(self.regimes) == 1 and self.chain.system.is_homogeneous

    @cached_property
    def _place(self) -> np.ndarray:
        place = np.full(self.chain.size, -1, dtype=np.int32)
        place[self.origin] = np.arange(len(self.origin))
        return place

    def column(self, observable: Observable) -> RewardVector:
        """Return the observable's reward structure as it stands, in which a reward may be negative."""
        if observable not in self._columns:
            self._columns[observable] = self._column(observable)
        return self._columns[observable]

    def signed_columns(self, observable: Observable, valuation: Valuation) -> list[RewardVector]:
        """Return the observable as one column, or as a column of gains and one of losses."""
        if not (isinstance(observable, Rewards) and observable.has_sign):
            return [self.column(observable)]
        gains: list[list[StateWeights]] = []
        losses: list[list[StateWeights]] = []
        has_losses = False
        for regime, row in zip(self.regimes, self._earned(observable)):
            gains.append([])
            losses.append([])
            for weights, amounts in row:
                signs = valuation.signs(amounts, regime.phase) * (valuation.signs(weights.table, regime.phase) != 0)
                lost = weights.where(signs[weights.codes] < 0)
                has_losses |= bool(len(lost.states))
                gains[-1].append(weights.where(signs[weights.codes] > 0))
                losses[-1].append(lost)
        if not has_losses:
            return [self._reward_vector(gains)]
        negated = [[replace(loss, table=tuple(apply("neg", x) for x in loss.table)) for loss in row] for row in losses]
        return [self._reward_vector(gains), self._reward_vector(negated)]

    def at_start(self, observable: Observable) -> Expr:
        """Return the impulse reward of the immediate transitions at time 0, which adds to every integral."""
        return earned_at_start(self.chain, observable.impulse_reward)

    def _earned(self, observable: Rewards) -> list[list[Earned]]:
        """Return, for each regime, the reward rates and then any impulse rewards of each event and of its entry."""
        chain, reward = self.chain, observable.impulse_reward

        @cache
        def under(down: Expr) -> list[Earned]:
            if isinstance(observable, StateVector):
                return [Earned(observable.weights, observable.weights.table)]
            terms = observable.terms(chain.system, down)
            level = earned_in_states(chain, terms)
            if not (any(term.after for term in terms) or (reward and is_on_moves(chain.system, reward))):
                return [level]
            flow, *jumps = earned_on_moves(chain, reward, terms)
            return [together([level, flow]), *jumps]

        def placed(earned: Earned) -> Earned:
            places = self._place[earned.weights.states]
            return earned._replace(weights=replace(earned.weights, states=places).where(places >= 0))

        if observable not in self._rewards:
            downs = [chain.system.down_in(regime.phase) for regime in self.regimes]
            rows = [under(down) for down in downs]
            if observable.counts_phase_changes:
                terms = [observable.terms(chain.system, down)[0] for down in downs]
                on_entry = map(partial(counted_as_phase_begins, chain), [terms[0], *terms], terms)
                rows = [[*row[: 1 + len(chain.event_matrices)], entry] for row, entry in zip(rows, on_entry)]
            self._rewards[observable] = [[placed(earned) for earned in row] for row in rows]
        return self._rewards[observable]

    def _column(self, observable: Observable) -> RewardVector:
        if isinstance(observable, Absorbed):
            is_goal = np.arange(self.size) == self.goal
            return RewardVector((StateWeights.indicator(is_goal != observable.is_outside),) * len(self.regimes))
        assert isinstance(observable, Rewards)
        rows = [[earned.weights for earned in row] for row in self._earned(observable)]
        if isinstance(observable, InStates) and observable.is_outside and self.size > len(self.origin):
            is_absorbed = np.arange(self.size) >= len(self.origin)
            rows = [
                [StateWeights.indicator(is_absorbed | np.isin(np.arange(self.size), level.states))] for [level] in rows
            ]
        return self._reward_vector(rows)

    def _reward_vector(self, rows: Sequence[Sequence[StateWeights]]) -> RewardVector:
        end = 1 + len(self.chain.event_matrices)
        at_jumps = tuple(tuple(row[1:end]) for row in rows)
        at_entry = tuple(weights for row in rows for weights in row[end:])
        return RewardVector(tuple(row[0] for row in rows), at_jumps if any(at_jumps) else None, at_entry or None)


def _holds(chain: Chain, condition: Expr, phase: Phase | None) -> np.ndarray:
    if condition is FALSE:
        return np.zeros(chain.size, dtype=bool)
    return chain.space.holds(substitute([condition], {DOWN: chain.system.down_in(phase)})[0])


def stretches(
    system: System, absorbing_sets: AbsorbingSets, valuation: Valuation
) -> tuple[list[Stretch], list[Number]]:
    """Return the spans of time that the phases and the opening of the goal mark off, and when each begins."""
    spans: list[Stretch] = []
    beginnings: list[Number] = []
    now: Number = 0
    for phase in [*system.phases, None]:
        end = None if phase is None else now + valuation.one(phase.duration, phase.span)
        cuts = [now]
        if now < absorbing_sets.opens and (end is None or absorbing_sets.opens < end):
            cuts.append(absorbing_sets.opens)
        spans += [(phase, cut >= absorbing_sets.opens) for cut in cuts]
        beginnings += cuts
        now = end or 0
    return spans, beginnings


def absorbing_chain(chain: Chain, absorbing_sets: AbsorbingSets, valuation: Valuation) -> AbsorbingChain:
    """Return the absorbing chain. It is cached for each pattern of zero rates, so new parameters cost little."""
    if absorbing_sets.opens:
        parts = stretches(chain.system, absorbing_sets, valuation)[0]
    else:
        parts = [(phase, True) for phase in [*chain.system.phases, None]]
    zeros = [
        valuation.signs(edges.table, phase).tobytes()
        for phase, _ in parts
        for edges in (chain.rates, *chain.event_matrices, *chain.on_entry)
    ]
    zeros.append(valuation.signs(chain.initial.table, chain.first_phase).tobytes())
    key = (absorbing_sets, tuple(parts), discounts_by_phase(absorbing_sets.discount, valuation), *zeros)
    if key not in chain.memo:
        chain.memo[key] = _build(chain, absorbing_sets, parts, valuation)
    return chain.memo[key]


def _build(
    chain: Chain, absorbing_sets: AbsorbingSets, parts: Sequence[Stretch], valuation: Valuation
) -> AbsorbingChain:
    goals = [_holds(chain, absorbing_sets.goal if counts else FALSE, phase) for phase, counts in parts]
    stops = [goal | _holds(chain, absorbing_sets.avoid, phase) for goal, (phase, _) in zip(goals, parts)]
    edge_sets = [
        [
            _leaving(edges.nonzero(valuation.signs(edges.table, phase)), ~stop)
            for edges in (chain.rates, *chain.event_matrices)
        ]
        for (phase, _), stop in zip(parts, stops)
    ]
    entries = [
        [_leaving(edges.nonzero(valuation.signs(edges.table, phase)), ~stopped) for edges in chain.on_entry]
        for (phase, _), stopped in zip(parts[1:], stops)
    ]
    initial = chain.initial.where(valuation.signs(chain.initial.table, chain.first_phase)[chain.initial.codes] != 0)
    live = np.ones(chain.size, dtype=bool)
    if not (chain.is_connected and initial is chain.initial and edge_sets == [[chain.rates]]):
        live = reachable(adjacency([edges for group in edge_sets + entries for edges in group]), initial.states)
    origin = np.flatnonzero(live & ~np.logical_and.reduce(stops)).astype(np.int32)
    has_goal = any((live & goal).any() for goal in goals)
    is_discounted = dict(zip([*chain.system.phases, None], discounts_by_phase(absorbing_sets.discount, valuation)))
    has_avoid = any(is_discounted.values()) or any((live & stop & ~goal).any() for goal, stop in zip(goals, stops))
    size = len(origin) + has_goal + has_avoid
    regimes: list[Regime] = []
    first_place = None
    for (phase, _), goal, stop, (flow, *jumps) in zip(parts, goals, stops, edge_sets):
        place = np.full(chain.size, size - 1, dtype=np.int32)
        place[origin] = np.arange(len(origin))
        place[stop] = size - 1
        place[goal] = len(origin) if has_goal else size - 1
        if first_place is None:
            first_place = place
        entry = None
        if regimes and stop[origin].any():
            targets = np.concatenate([place[origin], np.arange(len(origin), size)])
            entry = Edges.from_lists(size, np.arange(size), targets, np.zeros(size), (ONE,))
        moved = [_renumber(edges, origin, place, size) for edges in (flow, *jumps)]
        if is_discounted[phase] and chain.system.in_steps:  # a run moves only if it is not stopped in that step
            goes_on = subtract(ONE, absorbing_sets.discount)
            moved[0] = replace(moved[0], table=tuple(apply("mul", goes_on, chance) for chance in moved[0].table))
        if is_discounted[phase]:
            moved[0] = _with_discount(moved[0], len(origin), absorbing_sets.discount)
        if regimes:
            for edges in entries[len(regimes) - 1]:
                entry = _with_idle_rows(_renumber(edges, origin, place, size), moved[0])
        regimes.append(Regime(phase, moved[0], tuple(_with_idle_rows(jump, moved[0]) for jump in moved[1:]), entry))
    assert first_place is not None
    start = replace(initial, states=first_place[initial.states])
    return AbsorbingChain(chain, origin, len(origin) if has_goal else None, start, tuple(regimes))


def _with_discount(flow: Edges, live_count: int, rate: Expr) -> Edges:
    """Add an edge at this rate from each of the live states, which come first, to the last state."""
    sources = np.concatenate([flow.sources, np.arange(live_count)])
    targets = np.concatenate([flow.targets, np.full(live_count, flow.size - 1)])
    codes = np.concatenate([flow.codes, np.full(live_count, len(flow.table))])
    spans = (*flow.spans, None) if flow.spans else ()
    return Edges.from_lists(flow.size, sources, targets, codes, joined([flow.table, (rate,)]), spans)


def _leaving(edges: Edges, states: np.ndarray) -> Edges:
    return edges if states.all() else edges.where(edges.spread(states))


def _renumber(edges: Edges, origin: np.ndarray, place: np.ndarray, size: int) -> Edges:
    """Return the edges that leave the states in ``origin``, with their targets mapped by ``place``."""
    if len(origin) == edges.size == size:
        return edges
    kept = np.zeros(edges.size, dtype=bool)
    kept[origin] = True
    edges = _leaving(edges, kept)
    starts = np.concatenate([edges.starts[origin], np.full(size - len(origin) + 1, len(edges))])
    return replace(edges, starts=starts, targets=place[edges.targets])


def _with_idle_rows(jump: Edges, flow: Edges) -> Edges:
    """Give each state that has no edge in this jump a loop with probability 1."""
    idle = np.flatnonzero(np.diff(jump.starts) == 0)
    if not len(idle):
        return jump
    sources = np.concatenate([jump.sources, idle])
    targets = np.concatenate([jump.targets, idle])
    codes = np.concatenate([jump.codes, np.full(len(idle), len(jump.table))])
    return Edges.from_lists(flow.size, sources, targets, codes, (*jump.table, ONE))
