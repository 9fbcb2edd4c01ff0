"""Every method of answering a question, with all that it supports, in the order in which they are tried.

A feature, a kind of query or an observable that a strategy does not list is declined before the strategy runs. So
something new is refused by name until it has been written for that strategy, and is never taken for something else.
"""

from dataclasses import dataclass

from markovrel.model.features import Feature
from markovrel.model.questions.observables import Absorbed, EachState, InStates, Observable, Rewards
from markovrel.model.questions.query import (
    Combination,
    Crossing,
    Deviation,
    Exceeds,
    Hazard,
    MeanIfReached,
    PassageTime,
    PassageTimes,
    PerCycle,
    PresentValue,
    Quantile,
    Query,
    Read,
    TimesInStates,
    TotalUntilGoal,
)
from markovrel.model.system import System
from markovrel.support.diagnostics import Declined, Obstacle
from markovrel.support.options import flag


@dataclass(frozen=True)
class Strategy:
    """What one method can do."""

    name: str  # as a refusal calls it
    features: tuple[Feature, ...]
    queries: tuple[type[Query], ...]
    observables: tuple[type[Observable], ...]
    overcomes: tuple[Obstacle, ...] = tuple(Obstacle)  # after any other obstacle, it would only fail more slowly
    takes_several: bool = True  # whether it saves work by answering several questions at once
    takes_since: bool = False  # whether a question may begin later than at the time 0

    def refusal(self, system: System, query: Query) -> Declined | None:
        """Why it cannot take this query on this model, as far as that is known without solving anything."""
        for feature, span in system.features.items():
            if feature not in self.features:
                return Declined(f"{self.name} does not take a model with {feature}", span)
        for part in (query, *query.primitives):
            is_readable = all(isinstance(observable, self.observables) for observable in part.observables)
            if type(part) not in self.queries or not is_readable:
                return Declined(f"{self.name} does not give this measure")
        if query.since and not self.takes_since:
            return Declined(f"{self.name} does not take {flag('--since')}")
        return None


_TIMED = (Feature.EVENTS, Feature.PHASES, Feature.AGEING, Feature.DELAYS, Feature.INSTANT_MOVES)
_NO_PHASES = (Feature.EVENTS, Feature.AGEING, Feature.DELAYS, Feature.INSTANT_MOVES)
_CONSTANT_RATES = (Feature.INSTANT_MOVES,)
_BY_FIRST_MOMENTS = (Read, Hazard, PerCycle, Crossing, TotalUntilGoal, Combination)
_ALL_QUERIES = (*_BY_FIRST_MOMENTS, Deviation)
_OF_TOTALS = (Exceeds, Quantile)
_ONE_VALUE = (Rewards, Absorbed)
_ALL_OBSERVABLES = (Rewards, Absorbed, EachState)

# Numbers. The modules fall back on ONE_CHAIN of those modules that a question reads.
MODULES = Strategy("solving the modules apart", _TIMED, (*_ALL_QUERIES, PresentValue), _ONE_VALUE, takes_since=True)
ONE_CHAIN = Strategy(
    "one chain",
    (*_TIMED, Feature.STEPS),
    (*_ALL_QUERIES, PresentValue, MeanIfReached),
    _ALL_OBSERVABLES,
    overcomes=(Obstacle.COUPLING,),
    takes_since=True,
)
TRUNCATED_MODULES = Strategy(
    "truncating the large modules",
    _TIMED,
    (Read, Hazard, PerCycle, TotalUntilGoal, Combination, Deviation),
    _ONE_VALUE,
    overcomes=(Obstacle.SIZE,),
    takes_several=False,
)
TRUNCATION = Strategy("truncation", _TIMED, _ALL_QUERIES, _ONE_VALUE, overcomes=(Obstacle.SIZE, Obstacle.COUPLING))
DISTRIBUTION = Strategy("the distribution of a total on one chain", _CONSTANT_RATES, _OF_TOTALS, (Rewards,))
SIMULATION = Strategy(
    "simulation", (*_TIMED, Feature.STEPS), (*_BY_FIRST_MOMENTS, PresentValue, *_OF_TOTALS), _ALL_OBSERVABLES
)
STATE_BY_STATE = Strategy(
    "one chain, state by state",
    (*_TIMED, Feature.STEPS),
    (TimesInStates,),
    (EachState,),
    takes_several=False,
    takes_since=True,
)
PASSAGES = Strategy(
    "the matrix of passage times",
    (*_CONSTANT_RATES, Feature.STEPS),
    (PassageTimes, PassageTime),
    _ALL_OBSERVABLES,
    takes_several=False,
)
NUMBERS = (DISTRIBUTION, MODULES, ONE_CHAIN, TRUNCATED_MODULES, TRUNCATION, SIMULATION, STATE_BY_STATE, PASSAGES)

# A study of many values of the parameters first tries them all at once. What that leaves goes to NUMBERS.
STACKED_MATRICES = Strategy("a stack of matrices", _CONSTANT_RATES, (Read, Hazard, PresentValue), _ONE_VALUE)

# Formulas.
BIRTH_DEATH_FORMULA = Strategy(
    "the formula for any length", _CONSTANT_RATES, (Read, Hazard, PerCycle), _ALL_OBSERVABLES
)
FORMULA_OF_MODULES = Strategy("the formula in the modules", _NO_PHASES, (Read,), (InStates, Absorbed))
FORMULA_OF_CHAIN = Strategy(
    "the derivation from one chain",
    (Feature.EVENTS, Feature.DELAYS, Feature.STEPS, Feature.INSTANT_MOVES),
    (*_ALL_QUERIES, PresentValue, MeanIfReached, PassageTime),
    _ALL_OBSERVABLES,
    takes_since=True,
)
FORMULAS = (FORMULA_OF_MODULES, BIRTH_DEATH_FORMULA, FORMULA_OF_CHAIN)

# The importance of parts, and the probabilities of cut sets.
CONDITIONED_DIAGRAM = Strategy("the decision diagram", _TIMED, (Read,), _ONE_VALUE)
JOINT_PROBABILITIES = Strategy("conditioning on each part", _TIMED, (Read, PresentValue), _ONE_VALUE)
IMPORTANCE = (CONDITIONED_DIAGRAM, JOINT_PROBABILITIES)

# The shares of the states and edges by which a system fails.
TAGGED_CHAIN = Strategy(
    "the split by edges and paths",
    (Feature.EVENTS, Feature.PHASES, Feature.AGEING, Feature.INSTANT_MOVES),
    _ALL_QUERIES,
    _ALL_OBSERVABLES,
)
SHARE_BY_SHARE = Strategy("asking for each share", _TIMED, (*_ALL_QUERIES, PresentValue), _ALL_OBSERVABLES)
SHARES = (TAGGED_CHAIN, SHARE_BY_SHARE)
