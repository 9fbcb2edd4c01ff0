"""Instant blocks (immediate transitions) as they are written: their choices and their weights.

The first block with an enabled move fires. A *choice* is a set of its moves that are enabled together. A choice whose
weights are all 0 is *idle*, and counts as not enabled. One that is idle only in some phases is *switched*.
"""

from dataclasses import replace
from typing import Any

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr, node
from markovrel.expressions.operations import STATE
from markovrel.model.chains.chain import InstantWeight
from markovrel.model.guards import can_fire
from markovrel.model.system import Move, Phase, Rule, System, Transitions, state_set
from markovrel.model.valuation import Valuation

Idle = frozenset[tuple[int, Expr | int]]  # pairs of a block's index and one of its choices

# Marks among a move's impulse rewards, which its edges carry along. No reward can have these names.
SWITCHED = "\0switched"  # it weighs nothing in some phases, so it does not rule out later blocks or timed moves
STAYS = "\0stays"  # it makes its state tangible in the phases in which no other move weighs anything


def is_switched(move: Move | Rule) -> bool:
    return any(name == SWITCHED for name, _ in move.impulses)


def instant_label(move: Move | Rule) -> Expr:
    """A move's weight or rate, and then the amounts that it earns. An instant edge carries this in place of a rate."""
    amounts = (amount for _, amount in move.impulses)
    return node("tuple", move.rate, *amounts, value=tuple(name for name, _ in move.impulses))


def choices(block: Transitions) -> dict[Expr | int, list[Move | Rule]]:
    """The moves that are always enabled together, by their guard or their source."""
    by_choice: dict[Expr | int, list[Move | Rule]] = {}
    for move in block.moves + block.rules:
        by_choice.setdefault(move[0], []).append(move)
    return by_choice


def stated_weights(system: System) -> list[InstantWeight]:
    """The weights that are the same in every state."""
    moves = [move for block in system.instants for move in block.moves + block.rules]
    spans = {move.rate: move.span for move in reversed(moves) if not move.rate.uses & STATE}
    return [InstantWeight(weight, False, "", span) for weight, span in reversed(spans.items())]


def idle_choices(system: System, valuation: Valuation, phase: Phase | None) -> Idle:
    """The choices whose weights are all 0 at these values. As with a rate of 0, such moves are not enabled."""
    weights = tuple(weight.value for weight in stated_weights(system) if weight.value.uses)
    if not weights:
        return frozenset()
    zeros = {ZERO, *(weight for weight, sign in zip(weights, valuation.signs(weights, phase)) if sign == 0)}
    return frozenset(
        (index, choice)
        for index, block in enumerate(system.instants)
        for choice, moves in choices(block).items()
        if all(move.rate in zeros for move in moves)
    )


def idle_and_switched(system: System) -> tuple[Idle, Idle]:
    """The choices that weigh nothing in every phase, and those that do so only in some."""
    valuation = Valuation(system)
    idle_by_phase = [idle_choices(system, valuation, phase) for phase in [None, *system.phases]]
    always = frozenset.intersection(*idle_by_phase)
    return always, frozenset.union(*idle_by_phase) - always


def with_switches(system: System, switched: Idle) -> System:
    """A System in which each phase decides which block fires, through weights that are 0 where an earlier one does.

    A last block is added, whose move stays put. It has a weight only where no switched choice has any.
    """
    if not switched:
        return system
    live: list[Expr] = []

    def otherwise() -> Expr:
        return apply("if", apply("or", *live), ZERO, ONE)

    def changed(move: Any, index: int) -> Any:
        marks = ((SWITCHED, ZERO),) if (index, move[0]) in switched else ()
        return move._replace(rate=apply("mul", move.rate, otherwise()), impulses=move.impulses + marks)

    blocks = []
    last = Transitions()
    marks = ((SWITCHED, ZERO), (STAYS, ZERO))
    for index, block in enumerate(system.instants):
        blocks.append(Transitions([changed(m, index) for m in block.moves], [changed(r, index) for r in block.rules]))
        for choice, moves in choices(block).items():
            if (index, choice) in switched:
                weighs = apply("gt", apply("add", *(move.rate for move in moves)), ZERO)
                live.append(apply("and", choice if isinstance(choice, Expr) else state_set([choice]), weighs))
    places = [
        choice
        for index, block in enumerate(system.instants)
        for choice in choices(block)
        if (index, choice) in switched
    ]
    if system.variables:
        last.rules = [Rule(apply("or", *places), (), otherwise(), None, marks)]  # type: ignore[arg-type]
    else:
        last.moves = [Move(state, state, otherwise(), None, marks) for state in dict.fromkeys(places)]  # type: ignore[arg-type]
    return replace(system, instants=[*blocks, last])


def without_idle_choices(system: System, idle: Idle) -> System:
    """The System in which idle choices are not enabled.

    An idle choice stays where another of its block is enabled too, so that its weights stay symbols there.
    """
    blocks = list(system.instants)
    for index in {index for index, _ in idle}:
        rules = blocks[index].rules
        live = [apply("and", rule.guard, can_fire(rule.rate)) for rule in rules if (index, rule.guard) not in idle]
        blocks[index] = Transitions(
            [move for move in blocks[index].moves if (index, move.source) not in idle],
            [
                rule._replace(guard=apply("and", rule.guard, apply("or", *live)))
                if (index, rule.guard) in idle
                else rule
                for rule in rules
            ],
        )
    return replace(system, instants=blocks) if idle else system
