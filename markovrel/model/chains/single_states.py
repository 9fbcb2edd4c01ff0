"""Single states of a chain that tells all of its states apart."""

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, node, number
from markovrel.model.chains.chain import Chain
from markovrel.model.system import state_set
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.names import normalise


def state_named(chain: Chain, text: str) -> int:
    """The state whose name, as it is printed, a user has typed."""
    for name in (text, normalise(text), text.strip('"'), text.replace(" ", "")):
        if name in chain.names:
            return chain.names.index(name)
    raise InputError(f"the model has no state '{text}'", hint=suggest(text, chain.names))


def state_condition(chain: Chain, state: int) -> Expr:
    """The condition that holds in this state alone."""
    if not chain.system.variables:
        return state_set([chain.declared_as(state)])
    pairs = zip(chain.system.variables, chain.space.values(state))
    return apply("and", *(node("eq", node("var", value=variable), number(value)) for variable, value in pairs))


def up_states(chain: Chain) -> list[int]:
    """The states that are up, in one phase at least."""
    system = chain.system
    is_down = [chain.space.holds(system.down_in(phase)) for phase in [None, *system.phases]]
    return np.flatnonzero(~np.logical_and.reduce(is_down)).tolist()
