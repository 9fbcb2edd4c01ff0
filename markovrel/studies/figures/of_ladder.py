"""The Figure of a ladder of any length: its first rungs, a gap, and its last two."""

import itertools
from collections.abc import Callable

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, TRUE, ZERO, Expr, number
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Role


def ladder_figure(ladder: BirthDeathChain, simplify: Callable[[Expr], Expr]) -> Figure:
    rungs: list[Expr | None] = [ZERO, ONE, number(2), None, subtract(ladder.last, ONE), ladder.last]
    if ladder.down is not None:  # so that the first down state shows
        near = [subtract(ladder.last, number(k)) for k in (3, 2)]
        rungs[4:4] = [
            rung
            for rung, following in zip(near, [near[1], rungs[4]])
            if following and ladder.at(ladder.down, following) is TRUE
        ]

    def state(rung: Expr | None) -> DrawnState:
        if rung is None:
            return DrawnState("…", role=Role.GAP)
        sets = {Role.DOWN: ladder.down, Role.DEGRADED: ladder.labels.get("degraded")}
        role = next((role for role, where in sets.items() if where and ladder.at(where, rung) is TRUE), Role.UP)
        return DrawnState(ladder.name(rung), role=role, start=ONE if rung is ZERO else None)

    arrows = []
    for place, (left, right) in enumerate(itertools.pairwise(rungs)):
        lower = left or subtract(right or ONE, ONE)
        for ends, rate in (
            ((place, place + 1), ladder.at(ladder.birth, lower)),
            ((place + 1, place), ladder.at(ladder.death, apply("add", lower, ONE))),
        ):
            if rate is not ZERO:
                arrows.append(Arrow(*ends, simplify(rate)))
    return Figure(ladder.system, list(map(state, rungs)), arrows)
