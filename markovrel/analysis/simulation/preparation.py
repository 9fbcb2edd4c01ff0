"""One query on one model, made ready to run: what is watched, the schedule, the cache, and the pilot runs."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.batches import Course, Runs, endless_loop_error, run_batch, until
from markovrel.analysis.simulation.cache import MoveCache, Watch
from markovrel.analysis.simulation.distance import MOST_LEVELS, distance_to, importance_function
from markovrel.analysis.simulation.experiment import Experiment
from markovrel.analysis.simulation.graph import CachedGraph
from markovrel.analysis.simulation.moves import MoveFinder
from markovrel.analysis.simulation.splitting import with_importances
from markovrel.expressions.expr import FALSE, Expr, leaves
from markovrel.model.logic.networks import connections_in
from markovrel.model.questions.observables import DeclaredReward, InStates, MovesBetween, in_phase
from markovrel.model.questions.query import AbsorbingSets, OfTotal, PerCycle, Query
from markovrel.model.schedule import common_multiple
from markovrel.model.system import Phase
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import stretches
from markovrel.support import progress
from markovrel.support.diagnostics import InputError

# These are empirical.
_FIRST_STATES = 2_000  # explored before any run; the graph of a model with no more is known whole
_PILOT_RUNS = 400
_PILOT_MOVES = 100_000  # a pilot ends early after so many
_LARGE_NETWORK = 100  # links and nodes that can fail; empirical
_FIRST_STATES_OF_A_NETWORK = 20  # for a large one, whose graph is never known whole


def _conditions(watch: Watch) -> list[Any]:
    places = [term.where for term in watch.rate_rewards if isinstance(term.where, Expr)]  # a named state is an index
    return [watch.goal, *places, *(term.after for term in watch.crossings)]


def _has_large_network(conditions: Sequence[Expr]) -> bool:
    return any(len(leaves([connects], "var")) > _LARGE_NETWORK for connects in connections_in(conditions))


class Setup:
    """What all the runs for one query share.

    ``settled`` is the time from which no phase changes and every periodic event has begun. ``cycle`` is the common
    period of those events. With ``is_opposite``, the runs watch the complement of what was asked.
    """

    def __init__(
        self, valuation: Valuation, query: Query, readings: Sequence[float], seed: tuple[int, ...], deadline: float
    ) -> None:
        """Prepare runs that are read at the given times. With no ``readings``, they are for the long run."""
        self.system = valuation.system
        self.query = query
        self.readings = readings
        self._seed = seed
        self._check_deadline = until(deadline)
        self._pilots = itertools.count()
        system = self.system
        regimes, self._beginnings = stretches(system, query.absorbing_sets, valuation)
        self._first_instants = [valuation.one(event.start, event.span) for event in system.events]
        self._periods = [valuation.one(event.period, event.span) for event in system.events]
        for event, first, period in zip(system.events, self._first_instants, self._periods):
            if first < 0 or period <= 0:
                raise InputError("a period must be positive, and a first instant must not be negative", event.span)
        if any(b < a for a, b in itertools.pairwise(self._beginnings)):
            raise InputError("the duration of a phase is negative")
        self.settled = max([self._beginnings[-1], *self._first_instants])
        self.cycle = common_multiple(self._periods) if self._periods else Fraction(0)
        reward = query.observable.impulse_reward
        moves = MoveFinder(valuation, [(p, b) for (p, _), b in zip(regimes, self._beginnings)], reward, readings)
        self._start = moves.space(moves.initial()[0][:1])
        self.is_opposite = self._is_complement_rarer(regimes[0][0])
        self.cache = MoveCache(moves, [self._watch(*regime) for regime in regimes])
        most_states = _FIRST_STATES if system.variables else max(_FIRST_STATES, len(system.states) + 2)
        if _has_large_network([condition for watch in self.cache.watches for condition in _conditions(watch)]):
            most_states = _FIRST_STATES_OF_A_NETWORK
        self.cache.fill(most_states, self._check_deadline)
        self.graph = CachedGraph(self.cache)
        self._level_count = 1
        for members in self.graph.ends[1]:
            if self.cache.states[members, -1, c.VANISHES].all():
                raise endless_loop_error(self.cache, members[0])

    def _is_complement_rarer(self, phase: Phase | None) -> bool:
        """Whether to watch the complement, since the set that runs do not start in is likely to be the rare one."""
        observable = self.query.observable
        if isinstance(self.query, OfTotal):
            return False
        if isinstance(observable, InStates) and self.query.absorbing_sets == AbsorbingSets():
            [term] = observable.terms(self.system, self.system.down_in(phase))
            return bool(self._start.holds(term.where)[0])
        return observable.complement is not None and observable.is_benefit

    def _watch(self, phase: Phase | None, has_opened: bool) -> Watch:
        query = self.query
        down = self.system.down_in(phase)
        watched = [query.observable.complement if self.is_opposite else query.observable]
        if isinstance(query, PerCycle):
            watched.append(query.per)
        terms = [term for observable in watched if observable for term in observable.terms(self.system, down)]
        goal = in_phase(query.absorbing_sets.goal if has_opened else FALSE, down)
        in_states = [term for term in terms if term.after is None]
        on_moves = [term for term in terms if term.after is not None]
        return Watch(phase, goal, in_phase(query.absorbing_sets.avoid, down), in_states, on_moves)

    def set_levels(self, regeneration: int, horizon: float) -> None:
        """Choose the importance function: from the graph if it is whole, or else from the distance to the target."""
        if self.graph.is_whole:
            ends = np.minimum([*map(float, self._beginnings), math.inf], horizon)
            shares = np.diff(ends) / horizon if horizon < math.inf else np.where(np.diff(ends) < math.inf, 1e-3, 1)
            self.graph.set_levels(
                regeneration, shares, np.array(self._periods, dtype=float), horizon, float(self.cycle)
            )
            self._level_count = self.cache.edges[:, c.TARGET_LEVEL].max(initial=0) + 1
            return
        conditions = [condition for watch in self.cache.watches for condition in _conditions(watch)]
        targets = [
            condition
            for condition in dict.fromkeys(conditions)
            if condition.uses and not self._start.holds(condition)[0]
        ]
        # Connectivity tells nothing of the distance to its loss, and is too costly to find at the end of every edge.
        if targets and not _has_large_network(targets):
            distance = distance_to(targets)
            at_start = int(self._start.exact(distance, 0))
            self.cache.set_levels(importance_function(distance, at_start))
            self._level_count = min(at_start + 1, MOST_LEVELS)

    def course(
        self, readings: Sequence[float] = (), *, flow: bool = False, regeneration: int = -1, is_cycle: bool = False
    ) -> Course:
        """The course of runs that end at the last reading, or in the regeneration state. A cycle also begins there."""
        marks = [(time, c.READ_FLOW if flow else c.READ, 0) for time in readings]
        if not is_cycle:
            marks += [(float(beginning), c.ENTER, 0) for beginning in self._beginnings[1:]]
        marks = [*sorted(marks, key=lambda mark: mark[0]), (math.inf, c.READ, 0)]
        begins = self.settled if is_cycle and self._periods else 0
        # Event 0 marks the instants at which the whole schedule repeats, where a cycle may end.
        events: list[Any] = [(math.inf if readings else self.settled, self.cycle, 0)] if self._periods else []
        for first, period in zip(self._first_instants, self._periods):
            events.append((first, period, max(0, math.ceil(Fraction(begins - first) / period))))
        settings = np.zeros(c.COUNTS_PHASES + 1)
        settings[c.FIRST_STATE] = regeneration if is_cycle else 0
        settings[c.BEGINS] = begins
        settings[c.REGENERATION_STATE] = regeneration
        settings[c.FIRST_REGIME] = len(self._beginnings) - 1 if is_cycle else 0
        settings[c.RESETS_TIME] = len(marks) == 1 and not events
        settings[c.COUNTS_PHASES] = not isinstance(self.query.observable, DeclaredReward | MovesBetween)
        return Course(
            settings, np.array(marks, float), np.array(events, float).reshape(-1, 3), np.ones(self._level_count)
        )

    def pilot(self, course: Course, count: int = _PILOT_RUNS, moves: float = _PILOT_MOVES) -> Runs:
        """Work out pilot runs, which count in no answer. They end early after so many ``moves``."""
        number = next(self._pilots)

        def check() -> None:
            progress.report("pilot runs", number)
            self._check_deadline()

        return run_batch(self.cache, course, count, (*self._seed, 0, number), check, moves, self.graph.size)

    def experiment(
        self,
        courses: list[Course],
        plain: Runs,
        variables: Callable[..., list[np.ndarray]],
        *,
        is_point: bool = False,
    ) -> Experiment:
        """The experiment on these courses, with tuned importances. ``plain`` is a pilot on the first of them."""
        count = max(24, int(plain.tally[c.RUNS]))
        if not plain.is_complete:
            plain = self.pilot(courses[0], count, math.inf)
        most_moves = 100 * plain.tally[c.MOVES] + 200 * count * self._level_count
        tuned = with_importances(
            courses[0], plain, lambda course: self.pilot(course, count, most_moves), is_point=is_point
        )
        last_pilot = plain if tuned is courses[0] else self.pilot(tuned, max(8, count // 4), most_moves)
        moves_per_run = (last_pilot.tally[c.MOVES] + last_pilot.tally[c.RETRIAL_MOVES]) / last_pilot.tally[
            c.RUNS
        ] + tuned.readings
        courses = [tuned, *(replace(course, importances=tuned.importances) for course in courses[1:])]
        return Experiment(self.cache, courses, variables, moves_per_run, (*self._seed, 1))
