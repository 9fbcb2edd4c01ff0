"""The ways in which an author simplifies a dense state diagram.

Each function returns a simpler figure with a note that says what was done, or None if it does not apply. It adds to the
figure's loss, which the drawing weighs against edge crossings. The losses and the thresholds are empirical.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, TRUE, ZERO, Expr, node
from markovrel.expressions.notation import Notation
from markovrel.expressions.shapes import size
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role, StateName, StubMark, joined, timing
from markovrel.support.names import in_greek, unused_name

Simplify = Callable[[Expr], Expr]
_MANY_EDGES = 4  # into one state, so that they become stubs
_MANY_MOVES = 3  # of one periodic event, so that they become a note
_LONG_RATE = 7  # names and numbers
_MOST_LISTED = 12  # states that a note names for one block


def _changed(figure: Figure, notes: Sequence[Note], loss: float, **parts: Any) -> Figure:
    return replace(figure, notes=[*figure.notes, *notes], loss=figure.loss + loss, **parts)


def with_legend(figure: Figure, longest: int = _LONG_RATE) -> Figure | None:
    """Give short names to the rates that have more than ``longest`` names and numbers."""
    rates = [arrow.rate for arrow in figure.arrows if arrow.rate is not None and size(arrow.rate) > longest]
    taken = {in_greek(name).replace("_", "") for name in figure.system.definitions}
    fresh = (name for k in itertools.count(1) if (name := f"a{k}") not in taken)
    names = {rate: node("let", rate, value=next(fresh)) for rate in dict.fromkeys(rates)}
    arrows = [replace(arrow, rate=names.get(arrow.rate or ZERO, arrow.rate)) for arrow in figure.arrows]
    return replace(figure, arrows=arrows) if names else None


def with_event_notes(figure: Figure) -> Figure | None:
    """Replace the arrows of a periodic event that moves many states by one note."""
    counts = Counter(arrow.event for arrow in figure.arrows if arrow.event is not None)
    shared = [event for event, count in counts.items() if count >= _MANY_MOVES]
    if not shared:
        return None
    notes: list[Note] = [
        ["Not drawn: ", *timing(figure.system, event), ", ", *_moves_of(figure, event), "."] for event in shared
    ]
    return _changed(figure, notes, loss=1, arrows=[arrow for arrow in figure.arrows if arrow.event not in shared])


def _moves_of(figure: Figure, event: int) -> list[Any]:
    """Describe what a periodic event does: by its rules if they are few and short, and else state by state."""
    rules = figure.system.events[event].transitions.rules
    if 0 < len(rules) <= 2 and all(len(rule.updates) <= 3 for rule in rules):
        texts = [", ".join(f"{v.name} ← {Notation().write(value)}" for v, value in rule.updates) for rule in rules]
        guards = ["" if rule.guard is TRUE else f" if {Notation().write(rule.guard)}" for rule in rules]
        chances: list[Note] = [[] if rule.rate is ONE else [" with probability ", rule.rate] for rule in rules]
        return joined(", ", [(text + guard, *chance) for text, guard, chance in zip(texts, guards, chances)])
    groups: dict[tuple[int, Expr | None], list[Note]] = defaultdict(list)
    for arrow in figure.arrows:
        if arrow.event == event:
            groups[arrow.target, arrow.rate].append([StateName(figure.states[arrow.source].name)])
    moves = [
        [
            *joined(", ", sources),
            " → ",
            StateName(figure.states[target].name),
            *([" (", rate, ")"] if rate not in (ONE, None) else []),
        ]
        for (target, rate), sources in groups.items()
    ]
    return joined("; ", moves)


def with_stubs(figure: Figure) -> Figure | None:
    """Replace the many edges into one state by short stubs."""
    counts = Counter(arrow.target for arrow in figure.arrows if arrow.event is None)
    hubs = [state for state, count in counts.items() if count >= _MANY_EDGES and figure.states[state].role != Role.GAP]
    if not hubs or any(arrow.is_stub for arrow in figure.arrows):
        return None
    hub = max(hubs, key=lambda state: (figure.states[state].role == Role.DOWN, counts[state]))
    if figure.states[hub].role != Role.DOWN and counts[hub] < len(figure.states) / 2:
        return None
    arrows = [replace(arrow, is_stub=arrow.target == hub and arrow.event is None) for arrow in figure.arrows]
    state = figure.states[hub]
    what = "the down state " if state.role == Role.DOWN else "the state "
    details = [state.caption] if state.caption else []
    if state.probability is not None:
        details.append(f"P = {state.probability:.3g}")
    ending = f" ({'; '.join(details)})." if details else "."
    return _changed(figure, [[StubMark(), " is ", what, StateName(state.name), ending]], loss=0.9, arrows=arrows)


def _quotient_arrows(arrows: Sequence[Arrow], blocks: Sequence[int], simplify: Simplify) -> list[Arrow]:
    """Return the arrows between blocks of states. The first state of each block gives the block's rates."""
    first = {block: blocks.index(block) for block in blocks}
    rates: dict[tuple[int, int, int | None, Expr | None], list[Expr | None]] = defaultdict(list)
    for arrow in arrows:
        if arrow.source == first[blocks[arrow.source]] and blocks[arrow.source] != blocks[arrow.target]:
            rates[blocks[arrow.source], blocks[arrow.target], arrow.event, arrow.delay].append(arrow.rate)
    merged = []
    for (source, target, event, delay), terms in rates.items():
        total = None if None in terms else simplify(apply("add", *filter(None, terms)))
        merged.append(Arrow(source, target, total, event, delay=delay))
    return merged


def _as_one(members: Sequence[DrawnState], name: str) -> DrawnState:
    chances = [state.probability for state in members if state.probability is not None]
    return DrawnState(name, role=members[0].role, probability=sum(chances) if chances else None)


def with_lumping(figure: Figure, simplify: Simplify) -> Figure | None:
    """Merge the states that have the same future, by ordinary lumpability, if that saves enough of them."""
    states = figure.states
    if figure.system.has_delays or any(state.role == Role.GAP for state in states):
        return None
    blocks = _lumpable_partition(figure)
    groups: list[list[DrawnState]] = [[] for _ in range(max(blocks) + 1)]
    for state, block in zip(states, blocks):
        groups[block].append(state)
    if len(groups) > 0.85 * len(states):
        return None
    explanations = [
        [StateName(first.name), " also stands for ", *joined(", ", [[StateName(s.name)] for s in rest[:_MOST_LISTED]])]
        for first, *rest in groups
        if rest
    ]
    note = ["States with the same future are merged: ", *joined("; ", explanations), "."]
    merged = [group[0] if len(group) == 1 else _as_one(group, group[0].name) for group in groups]
    return _changed(figure, [note], loss=3, states=merged, arrows=_quotient_arrows(figure.arrows, blocks, simplify))


def _lumpable_partition(figure: Figure) -> list[int]:
    """Return each state's block, by partition refinement.

    Blocks are split until their states have the same total rate into every other block. The rates are compared as
    expressions, so the partition holds for all values of the parameters. Initial and pinned states stay alone.
    """
    signatures: list[Any] = [
        (state.role, i if state.start or state.pin else None) for i, state in enumerate(figure.states)
    ]
    while True:
        distinct = list(dict.fromkeys(signatures))
        blocks = [distinct.index(signature) for signature in signatures]
        outflows: list[Counter[Any]] = [Counter() for _ in blocks]
        for arrow in figure.arrows:
            if blocks[arrow.source] != blocks[arrow.target]:
                for coefficient, factors in _terms(arrow.rate or ONE):
                    outflows[arrow.source][blocks[arrow.target], arrow.event, factors] += coefficient
        signatures = [(block, frozenset(outflow.items())) for block, outflow in zip(blocks, outflows)]
        if len(set(signatures)) == len(distinct):
            return blocks


def _terms(rate: Expr) -> Iterator[tuple[Any, frozenset[Any]]]:
    """Yield each term of a rate as its numeric coefficient, and its other factors with their powers."""
    for term in rate.args if rate.op == "add" else [rate]:
        factors = term.args if term.op == "mul" else [term]
        others = Counter(factor for factor in factors if factor.op != "number")
        yield math.prod(factor.value for factor in factors if factor.op == "number"), frozenset(others.items())


def with_one_down_state(figure: Figure, simplify: Simplify) -> Figure | None:
    """Merge the down states into one absorbing state, which leaves the graph up to the first failure."""
    down = [i for i, state in enumerate(figure.states) if state.role == Role.DOWN and state.start is None]
    if len(down) < 2:
        return None
    up = [i for i in range(len(figure.states)) if i not in down]
    blocks = [up.index(i) if i in up else len(up) for i in range(len(figure.states))]
    name = unused_name("F", [state.name for state in figure.states])
    states = [*(figure.states[i] for i in up), _as_one([figure.states[i] for i in down], name)]
    kept = [arrow for arrow in figure.arrows if arrow.source in up]
    ending = "; the moves out of them are not drawn." if len(kept) < len(figure.arrows) else "."
    note = [StateName(name), f" stands for {len(down)} down states{ending}"]
    loss = 3 + 8 * (len(down) / len(figure.states)) ** 2
    return _changed(figure, [note], loss, states=states, arrows=_quotient_arrows(kept, blocks, simplify))
