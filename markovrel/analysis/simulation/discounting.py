"""A present value as a plain total, in a model whose runs stop at the discount rate.

A run is still going at t with the probability exp(−rt), so the mean of its total is the present value, with no bias.
"""

from dataclasses import replace

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Variable, node
from markovrel.model.questions.discounting import discounts_by_phase
from markovrel.model.questions.query import AbsorbingSets, Query
from markovrel.model.system import Move, Rule, Transitions, state_set
from markovrel.model.valuation import Valuation
from markovrel.support.names import unused_name


def with_stopping_runs(valuation: Valuation, query: Query) -> tuple[Valuation, Query]:
    """The model with a move that stops a run, and the query that avoids where it leads. Other queries are kept."""
    system, rate = valuation.system, query.absorbing_sets.discount
    if not any(discounts_by_phase(rate, valuation)):
        return valuation, replace(query, absorbing_sets=replace(query.absorbing_sets, discount=ZERO))
    name = unused_name("discounted", [*system.definitions, *system.states])
    flow = system.transitions
    if system.variables:
        flag = Variable(name=name, slot=len(system.variables), kind="number", low=0, high=1, initial=0)
        has_stopped = apply("eq", node("var", value=flag), ONE)
        stop = Rule(apply("not", has_stopped), ((flag, ONE),), rate, None)
        system = replace(system, variables=[*system.variables, flag], transitions=Transitions([], [*flow.rules, stop]))
    else:
        last = len(system.states)
        has_stopped = state_set([last])
        stops = [Move(state, last, rate, None) for state in range(last)]
        system = replace(
            system,
            states=[*system.states, name],
            state_spans=[*system.state_spans, None],
            transitions=Transitions([*flow.moves, *stops]),
        )
    # The move that stops a run must not count as one between two sets.
    is_running = apply("not", has_stopped)
    rewards = {
        reward: [term._replace(after=term.after and apply("and", term.after, is_running)) for term in terms]
        for reward, terms in system.rewards.items()
    }
    stopping = Valuation(replace(system, rewards=rewards), valuation.given)
    return stopping, replace(query, absorbing_sets=AbsorbingSets(avoid=has_stopped))
