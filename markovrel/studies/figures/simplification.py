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
_MOST_JUMPS = 16  # moves that a note lists in the place of their arrows
EXPECTED_WHOLE = 24  # a reader expects to see every state of a graph that has no more
HIDING_LOSS = 50  # of leaving out the states of such a graph; only a drawing that cannot be read is worse


def _changed(figure: Figure, notes: Sequence[Note], loss: float, **parts: Any) -> Figure:
    return replace(figure, notes=[*figure.notes, *notes], loss=figure.loss + loss, **parts)


def _in_list(state: DrawnState) -> StateName:
    """Return a state's name for a list of states, in braces if it is itself a list of failed parts."""
    return StateName(f"{{{state.name}}}" if ", " in state.name else state.name)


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
            groups[arrow.target, arrow.rate].append([_in_list(figure.states[arrow.source])])
    moves = [
        [
            *joined(", ", sources),
            " → ",
            _in_list(figure.states[target]),
            *([" (", rate, ")"] if rate not in (ONE, None) else []),
        ]
        for (target, rate), sources in groups.items()
    ]
    return joined("; ", moves)


def with_jumps_listed(figure: Figure) -> Figure | None:
    """On a lattice of counts, replace the arrows that pass over states, as common causes do, by a list."""
    if len({len(state.coordinates) for state in figure.states}) > 1 or len(figure.states[0].coordinates) < 2:
        return None

    def is_jump(arrow: Arrow) -> bool:
        ends = zip(figure.states[arrow.source].coordinates, figure.states[arrow.target].coordinates)
        return arrow.event is None and arrow.delay is None and max(abs(a - b) for a, b in ends) > 1

    jumps = [arrow for arrow in figure.arrows if is_jump(arrow)]
    kept = [arrow for arrow in figure.arrows if not is_jump(arrow)]
    if not 0 < len(jumps) <= min(_MOST_JUMPS, len(kept) / 2):
        return None
    moves: dict[Expr, list[Note]] = defaultdict(list)
    for arrow in jumps:
        assert arrow.rate is not None  # only an arrow at a gap has none
        source, target = (_in_list(figure.states[end]) for end in (arrow.source, arrow.target))
        moves[arrow.rate].append([source, "\xa0→\xa0", target])
    notes: list[Note] = [
        ["Not drawn, each at the rate ", rate, ": ", *joined(", ", ends), "."] for rate, ends in moves.items()
    ]
    return _changed(figure, notes, loss=2 + len(jumps) / 3, arrows=kept)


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
    details = [text for text in (state.caption, *state.labels) if text]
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
    first = members[0]
    return DrawnState(name, role=first.role, probability=sum(chances) if chances else None, labels=first.labels)


def _listed(states: Sequence[DrawnState]) -> list[Any]:
    """Name some states in a note, and count those for which it has no room."""
    names = joined(", ", [[_in_list(state)] for state in states[:_MOST_LISTED]])
    unlisted = len(states) - _MOST_LISTED
    return [*names, f" and {unlisted} more"] if unlisted > 0 else names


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
    explanations = [[_in_list(first), " also stands for ", *_listed(rest)] for first, *rest in groups if rest]
    note = ["States with the same future are merged: ", *joined("; ", explanations), "."]
    merged = [group[0] if len(group) == 1 else _as_one(group, group[0].name) for group in groups]
    return _changed(figure, [note], loss=3, states=merged, arrows=_quotient_arrows(figure.arrows, blocks, simplify))


def _lumpable_partition(figure: Figure) -> list[int]:
    """Return each state's block, by partition refinement.

    Blocks are split until their states have the same total rate into every other block. The rates are compared as
    expressions, so the partition holds for all values of the parameters. Initial and pinned states stay alone.
    """
    signatures: list[Any] = [
        (state.role, state.labels, i if state.start or state.pin else None) for i, state in enumerate(figure.states)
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
    """Merge the down states into one absorbing state, which leaves the graph up to the first failure.

    Down states with different labels, such as safe and hazardous ones, stay apart.
    """
    down = [i for i, state in enumerate(figure.states) if state.role == Role.DOWN and state.start is None]
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for i in down:
        groups[figure.states[i].labels].append(i)
    if len(groups) == len(down):
        return None
    up = [i for i in range(len(figure.states)) if i not in down]
    kept = [arrow for arrow in figure.arrows if arrow.source in up]
    ending = "; the moves out of them are not drawn." if len(kept) < len(figure.arrows) else "."
    states = [figure.states[i] for i in up]
    block_of = {state: block for block, state in enumerate(up)}
    notes = []
    for members in groups.values():
        block_of |= dict.fromkeys(members, len(states))
        name = unused_name("F", [state.name for state in (*figure.states, *states)])
        states.append(_as_one([figure.states[i] for i in members], name))
        notes.append(
            [StateName(name), f" stands for {len(members)} down state{'s' if len(members) > 1 else ''}{ending}"]
        )
    blocks = [block_of[i] for i in range(len(figure.states))]
    share = len(down) / len(figure.states)
    loss = 3 + (HIDING_LOSS - 3 if len(figure.states) <= EXPECTED_WHOLE else 8) * share**2
    gone = {figure.states[i].name for i in down}  # the notes that explain these names go too
    explained = [note for note in figure.notes if not (isinstance(note[0], StateName) and note[0] in gone)]
    figure = replace(figure, notes=explained)
    return _changed(figure, notes, loss, states=states, arrows=_quotient_arrows(kept, blocks, simplify))
