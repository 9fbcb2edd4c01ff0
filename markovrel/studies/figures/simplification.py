"""The ways in which an author simplifies a dense diagram. Each says in a note what it did, or returns None."""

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
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role, StateName, StubMark, timing
from markovrel.support.names import in_greek, unused_name

Simplify = Callable[[Expr], Expr]
_MANY_EDGES = 4  # into one state
_MANY_MOVES = 3  # of one event
_LONG_RATE = 7  # names and numbers
_MOST_LISTED = 12


def _changed(figure: Figure, notes: Sequence[Note], loss: float, **parts: Any) -> Figure:
    return replace(figure, notes=[*figure.notes, *notes], loss=figure.loss + loss, **parts)


def _listing(parts: Sequence[Note]) -> list[Any]:
    return [piece for part in parts for piece in (", ", *part)][1:]


def with_legend(figure: Figure, longest: int = _LONG_RATE) -> Figure | None:
    """Short names for long rates."""
    rates = [arrow.rate for arrow in figure.arrows if arrow.rate is not None and size(arrow.rate) > longest]
    taken = {in_greek(name).replace("_", "") for name in figure.system.definitions}
    fresh = (name for k in itertools.count(1) if (name := f"a{k}") not in taken)
    names = {rate: node("let", rate, value=next(fresh)) for rate in dict.fromkeys(rates)}
    arrows = [replace(arrow, rate=names.get(arrow.rate or ZERO, arrow.rate)) for arrow in figure.arrows]
    return replace(figure, arrows=arrows) if names else None


def with_event_notes(figure: Figure) -> Figure | None:
    """One note for a periodic move that many states share."""
    counts = Counter(arrow.event for arrow in figure.arrows if arrow.event is not None)
    shared = [event for event, count in counts.items() if count >= _MANY_MOVES]
    notes: list[Note] = [["Not drawn: ", *timing(figure.system, e), ", ", *_moves_of(figure, e), "."] for e in shared]
    return _changed(figure, notes, 1, arrows=[a for a in figure.arrows if a.event not in shared]) if shared else None


def _moves_of(figure: Figure, event: int) -> list[Any]:
    rules = figure.system.events[event].transitions.rules
    if 0 < len(rules) <= 2 and all(len(rule.updates) <= 3 for rule in rules):
        texts = [", ".join(f"{v.name} ← {Notation().write(value)}" for v, value in rule.updates) for rule in rules]
        guards = ["" if rule.guard is TRUE else f" if {Notation().write(rule.guard)}" for rule in rules]
        chances: list[Note] = [[] if rule.rate is ONE else [" with probability ", rule.rate] for rule in rules]
        return _listing([(text + guard, *chance) for text, guard, chance in zip(texts, guards, chances)])
    groups: dict[tuple[int, Expr | None], list[Note]] = defaultdict(list)
    for arrow in figure.arrows:
        if arrow.event == event:
            groups[arrow.target, arrow.rate].append([StateName(figure.states[arrow.source].name)])
    moves = [
        [
            *_listing(sources),
            " → ",
            StateName(figure.states[target].name),
            *([" (", rate, ")"] if rate not in (ONE, None) else []),
        ]
        for (target, rate), sources in groups.items()
    ]
    return [piece for move in moves for piece in ("; ", *move)][1:]


def with_stubs(figure: Figure) -> Figure | None:
    """Short stubs for the many edges into one state."""
    counts = Counter(arrow.target for arrow in figure.arrows if arrow.event is None)
    hubs = [state for state, count in counts.items() if count >= _MANY_EDGES and figure.states[state].role != Role.GAP]
    if not hubs or any(arrow.is_stub for arrow in figure.arrows):
        return None
    hub = max(hubs, key=lambda state: (figure.states[state].role == Role.DOWN, counts[state]))
    if figure.states[hub].role != Role.DOWN and counts[hub] < len(figure.states) / 2:
        return None
    arrows = [replace(arrow, is_stub=arrow.target == hub and arrow.event is None) for arrow in figure.arrows]
    what = "the down state " if figure.states[hub].role == Role.DOWN else "the state "
    note: list[Any] = [StubMark(), " is ", what, StateName(figure.states[hub].name)]
    details = [figure.states[hub].caption] if figure.states[hub].caption else []
    details += [] if figure.states[hub].probability is None else [f"P = {figure.states[hub].probability:.3g}"]
    return _changed(figure, [[*note, f" ({'; '.join(details)})." if details else "."]], 0.9, arrows=arrows)


def _merged(figure: Figure, blocks: Sequence[int], states: Sequence[DrawnState], simplify: Simplify) -> dict[str, Any]:
    """The first state of each block speaks for it."""
    first = {block: blocks.index(block) for block in blocks}
    rates: dict[tuple[int, int, int | None, Expr | None], list[Expr | None]] = defaultdict(list)
    for arrow in figure.arrows:
        if arrow.source == first[blocks[arrow.source]] and blocks[arrow.source] != blocks[arrow.target]:
            rates[blocks[arrow.source], blocks[arrow.target], arrow.event, arrow.delay].append(arrow.rate)
    arrows = [
        Arrow(source, target, None if None in own else simplify(apply("add", *filter(None, own))), event, delay=delay)
        for (source, target, event, delay), own in rates.items()
    ]
    return {"states": states, "arrows": arrows}


def _as_one(members: Sequence[DrawnState], name: str) -> DrawnState:
    chances = [state.probability for state in members if state.probability is not None]
    return DrawnState(name, role=members[0].role, probability=sum(chances) if chances else None)


def with_lumping(figure: Figure, simplify: Simplify) -> Figure | None:
    """States with the same future, merged. Their rates are equal as expressions, whatever the values."""
    states = figure.states
    if figure.system.has_delays or any(state.role == Role.GAP for state in states):
        return None
    keys: list[Any] = [(state.role, i if state.start or state.pin else None) for i, state in enumerate(states)]
    while True:
        blocks = [list(dict.fromkeys(keys)).index(key) for key in keys]
        terms: list[Counter[Any]] = [Counter() for _ in states]
        for arrow in figure.arrows:
            for term in _terms(arrow.rate or ONE) if blocks[arrow.source] != blocks[arrow.target] else ():
                terms[arrow.source][blocks[arrow.target], arrow.event, term[1]] += term[0]
        keys = [(block, frozenset(own.items())) for block, own in zip(blocks, terms)]
        if len(set(keys)) == len(set(blocks)):
            break
    groups = [[state for state, own in zip(states, blocks) if own == block] for block in range(max(blocks) + 1)]
    if len(groups) > 0.85 * len(states):
        return None
    joined = [
        [StateName(a.name), " also stands for ", *_listing([[StateName(b.name)] for b in rest[:_MOST_LISTED]])]
        for a, *rest in groups
        if rest
    ]
    note = ["States with the same future are merged: ", *[p for part in joined for p in ("; ", *part)][1:], "."]
    merged = [own[0] if len(own) == 1 else replace(_as_one(own, own[0].name), caption="") for own in groups]
    return _changed(figure, [note], 3, **_merged(figure, blocks, merged, simplify))


def _terms(rate: Expr) -> Iterator[tuple[Any, frozenset[Any]]]:
    for term in rate.args if rate.op == "add" else [rate]:
        factors = term.args if term.op == "mul" else [term]
        others = Counter(factor for factor in factors if factor.op != "number")
        yield math.prod(factor.value for factor in factors if factor.op == "number"), frozenset(others.items())


def with_one_down_state(figure: Figure, simplify: Simplify) -> Figure | None:
    """The graph up to the first failure."""
    down = [i for i, state in enumerate(figure.states) if state.role == Role.DOWN and state.start is None]
    if len(down) < 2:
        return None
    up = [i for i in range(len(figure.states)) if i not in down]
    blocks = [up.index(i) if i in up else len(up) for i in range(len(figure.states))]
    name = unused_name("F", [state.name for state in figure.states])
    states = [*(figure.states[i] for i in up), _as_one([figure.states[i] for i in down], name)]
    kept = replace(figure, arrows=[arrow for arrow in figure.arrows if arrow.source in up])
    rest = "; the moves out of them are not drawn." if len(kept.arrows) < len(figure.arrows) else "."
    note = [StateName(name), f" stands for {len(down)} down states{rest}"]
    return _changed(
        figure, [note], 3 + 8 * (len(down) / len(figure.states)) ** 2, **_merged(kept, blocks, states, simplify)
    )
