"""A model in steps as one in continuous time, whose only moves are those of an event with the period 1."""

import math
from dataclasses import replace
from fractions import Fraction

from markovrel.analysis.simulation.discounting import with_stopping_runs
from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, number
from markovrel.model.chains.rewards import earned_by_steps
from markovrel.model.chains.staying import staying
from markovrel.model.questions.observables import DeclaredReward, Entries, Rewards
from markovrel.model.questions.query import Hazard, Over, PerCycle, Query
from markovrel.model.system import Event, System, Transitions
from markovrel.model.valuation import Valuation
from markovrel.solvers.discrete_time import has_periodic_part
from markovrel.statespace.named import named_chain
from markovrel.support.diagnostics import Declined
from markovrel.support.options import flag

# A value is read just before the events of its instant. So for a value after n steps, each step comes this much early.
_EARLY = Fraction(1, 1024)
_EARNED = "earned in a step"


def with_steps_as_events(valuation: Valuation, query: Query, last: float) -> tuple[Valuation, Query]:
    """The model and the query to simulate, for times up to ``last``."""
    system = valuation.system
    if isinstance(query, Hazard):
        raise Declined(f"{query.name} is not simulated in steps", hint=f"leave out {flag('--method')}")
    if last == math.inf and query.over == Over.POINT and isinstance(query.observable, Rewards):
        _refuse_if_periodic(valuation, query)
        query = replace(query, over=Over.MEAN)
    if isinstance(query.observable, Entries | DeclaredReward) and not isinstance(query, PerCycle):
        system, query = _with_moves_paid_ahead(system, query)
    goes_on = subtract(ONE, query.absorbing_sets.discount)
    flow = Transitions(
        [move._replace(rate=apply("mul", goes_on, move.rate)) for move in system.transitions.moves],
        [rule._replace(rate=apply("mul", goes_on, rule.rate)) for rule in system.transitions.rules],
    )
    stopping, query = with_stopping_runs(Valuation(replace(system, transitions=flow), valuation.given), query)
    step = Event(ONE, number(1 - _EARLY) if query.over == Over.POINT else ONE, stopping.system.transitions, None)
    return Valuation(
        replace(stopping.system, unit="h", transitions=Transitions(), events=[step]), valuation.given
    ), query


def _with_moves_paid_ahead(system: System, query: Query) -> tuple[System, Query]:
    """Turn what moves earn into a reward on the states that they leave, so that a step's own moves count in it."""
    observable = query.observable
    terms = observable.terms(system, system.down_in(None))
    if system.instants and (observable.impulse_reward or any(term.after for term in terms)):
        raise Declined(f"in steps, {query.name} is not simulated with instant moves")
    in_states = [term._replace(by_action=False) for term in terms if term.after is None]
    rewards = {_EARNED: [*in_states, *earned_by_steps(system, observable.impulse_reward, terms)]}
    return replace(system, rewards=rewards), replace(query, observable=DeclaredReward(_EARNED))


def _refuse_if_periodic(valuation: Valuation, query: Query) -> None:
    """Runs give the long-run average, which is the limit only if the chain is not periodic."""
    system = valuation.system
    if not system.variables:
        edges = named_chain(system).rates
        edges = edges.nonzero(valuation.signs(edges.table))
        if not has_periodic_part(edges, staying(edges, valuation)):
            return
    raise Declined(
        f"the limit of {query.name} is not simulated, since the chain may be periodic",
        hint="ask for its long-run average, such as mean-unavailability",
    )
