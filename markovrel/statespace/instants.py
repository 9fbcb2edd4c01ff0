"""Instant blocks as they are written: their choices, their weights, and which of them weigh nothing."""

from dataclasses import replace

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ZERO, Expr, node
from markovrel.expressions.operations import STATE
from markovrel.model.chain import InstantWeight
from markovrel.model.guards import can_fire
from markovrel.model.system import Move, Phase, Rule, System, Transitions
from markovrel.model.valuation import Valuation

Idle = frozenset[tuple[int, Expr | int]]  # blocks, each with one of its choices


def instant_label(move: Move | Rule) -> Expr:
    """What an instant edge carries in the place of a rate: its weight, and then the amounts that it earns."""
    amounts = (amount for _, amount in move.earns)
    return node("tuple", move.rate, *amounts, value=tuple(name for name, _ in move.earns))


def choices(block: Transitions) -> dict[Expr | int, list[Move | Rule]]:
    """The moves that are always enabled together, by their guard or their source."""
    found: dict[Expr | int, list[Move | Rule]] = {}
    for move in block.moves + block.rules:
        found.setdefault(move[0], []).append(move)
    return found


def stated_weights(system: System) -> list[InstantWeight]:
    """The weights that are the same in every state."""
    moves = [move for block in system.instants for move in block.moves + block.rules]
    spans = {move.rate: move.span for move in reversed(moves) if not move.rate.uses & STATE}
    return [InstantWeight(weight, False, "", span) for weight, span in reversed(spans.items())]


def idle_choices(valuation: Valuation, phase: Phase | None = None) -> Idle:
    """The choices whose weights are all 0 at these values. As with a rate of 0, such moves are not enabled."""
    system = valuation.system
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


def without_idle_choices(system: System, idle: Idle) -> System:
    """An idle choice stays where another of its block is enabled too, so that its weights stay symbols there."""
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
