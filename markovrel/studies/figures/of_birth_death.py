"""The Figure of a birth-death chain of any length: its first levels, a gap, and its last levels."""

import itertools
from collections.abc import Callable
from dataclasses import replace

from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import ONE, TRUE, ZERO, Expr, number
from markovrel.language.open_sizes.birth_death import read_birth_death
from markovrel.model import spec
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.model.spec import Declares
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role
from markovrel.support.diagnostics import InputError, NoAnswer


def long_chain_figure(instance: Instance, size: int, simplify: Callable[[Expr], Expr]) -> Figure | None:
    """Draw a birth-death chain of ``size`` states with the constant that gives its length as a symbol.

    Return None for any other model, and for a chain that is too short to look as it does for a large constant.
    """
    declarations = [line for line in instance.spec.statements if isinstance(line, spec.Declaration)]
    for name in [line.name for line in declarations if line.kind == Declares.CONST]:
        [value] = substitute([instance.system.definitions.get(name, ZERO)], {}, inline=True)
        if value.op != "number" or not size / 4 <= value.value <= size * 4:
            continue
        try:
            chain = read_birth_death(instance.spec, instance.system, [name])
        except (NoAnswer, InputError):
            continue
        if not chain.ends_at_failure and _is_faithful(chain, value, size):
            figure = birth_death_figure(chain, simplify)
            note: Note = ["Here ", chain.kept[0], f" = {value.value:,}, so there are {size:,} states."]
            return replace(figure, notes=[note])
    return None


def _is_faithful(chain: BirthDeathChain, value: Expr, size: int) -> bool:
    """Whether the rates and sets that are drawn for a large constant are also those at its actual ``value``."""

    def actual(expr: Expr) -> Expr:
        return substitute([expr], {chain.kept[0]: value}, inline=True)[0]

    if actual(chain.last) is not number(size - 1):
        return False
    levels = [*map(number, range(4)), *(subtract(chain.last, number(back)) for back in range(5))]
    exprs = [chain.birth, chain.death, *filter(None, [chain.down]), *chain.labels.values()]
    return all(
        actual(chain.at(expr, level)) is actual(substitute([expr], {chain.level: level})[0])
        for level, expr in itertools.product(levels, exprs)
    )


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
        labels = [
            label for label, where in chain.labels.items() if label != "degraded" and chain.at(where, level) is TRUE
        ]
        return DrawnState(chain.name(level), role=role, start=ONE if level is ZERO else None, labels=tuple(labels))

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
