"""The Figure of a birth-death chain of any length: its first levels, a gap, and its last levels."""

import itertools
from collections.abc import Callable

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, TRUE, ZERO, Expr, number
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Role


def birth_death_figure(chain: BirthDeathChain, simplify: Callable[[Expr], Expr]) -> Figure:
    last_levels = [subtract(chain.last, ONE), chain.last]
    if chain.down is not None:  # a level is shown if the next is down, so that the first down state is seen
        near_end = [subtract(chain.last, number(3)), subtract(chain.last, number(2)), last_levels[0]]
        last_levels[:0] = [
            level for level, following in itertools.pairwise(near_end) if chain.at(chain.down, following) is TRUE
        ]
    levels: list[Expr | None] = [ZERO, ONE, number(2), None, *last_levels]  # None is the gap

    def state(level: Expr | None) -> DrawnState:
        if level is None:
            return DrawnState("…", role=Role.GAP)
        sets = {Role.DOWN: chain.down, Role.DEGRADED: chain.labels.get("degraded")}
        role = next((role for role, where in sets.items() if where and chain.at(where, level) is TRUE), Role.UP)
        return DrawnState(chain.name(level), role=role, start=ONE if level is ZERO else None)

    arrows = []
    for place, (left, right) in enumerate(itertools.pairwise(levels)):
        lower = left or subtract(right or ONE, ONE)
        birth_rate = chain.at(chain.birth, lower)
        death_rate = chain.at(chain.death, apply("add", lower, ONE))
        if birth_rate is not ZERO:
            arrows.append(Arrow(place, place + 1, simplify(birth_rate)))
        if death_rate is not ZERO:
            arrows.append(Arrow(place + 1, place, simplify(death_rate)))
    return Figure(chain.system, list(map(state, levels)), arrows)
