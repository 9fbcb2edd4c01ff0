"""Short names for the states of a model with variables, for diagrams and equations alike."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from markovrel.model.chains.chain import Chain
from markovrel.model.system import IN_WORK

_LONGEST = 13  # letters; past that, states are numbered and listed
_LONGEST_LIST = 24  # letters of a name that lists what differs from the start; both limits are a matter of taste
_START = "start"  # the name of the state in which nothing differs


class _Column(NamedTuple):
    """One thing that tells states apart, with its text and its number in each state."""

    heading: str
    texts: list[str]
    numbers: list[int]


class ShortNames(NamedTuple):
    names: list[str]
    coordinates: list[tuple[int, ...]]  # the indices in a name, or the values of the variables
    key: str = ""  # what a name shows
    meanings: Sequence[str] = ()  # for names that are only numbers


def short_names(chain: Chain, shown: Sequence[int], longest_list: int = _LONGEST_LIST) -> ShortNames:
    """Names for the shown states: the values that vary, or for parts what has failed, or else numbers."""
    if not chain.system.variables:
        names = [chain.space.name(state) for state in shown]
        indices = [re.fullmatch(r"[^\[]+\[([-\d,]+)\]", name) for name in names]
        return ShortNames(names, [tuple(map(int, index[1].split(","))) if index else () for index in indices])
    rows = [chain.space.values(state) for state in shown]
    columns = [column for column in _columns(chain, rows) if len(set(column.texts)) > 1] or _columns(chain, rows)[:1]
    names = [texts[0] if len(texts) == 1 else f"({','.join(texts)})" for texts in zip(*(c.texts for c in columns))]
    if len(columns) > 3 and all(len(text) == 1 for column in columns for text in column.texts):
        names = [name[1:-1].replace(",", "") for name in names]
    coordinates = list(zip(*(column.numbers for column in columns)))
    key = columns[0].heading if len(columns) == 1 else f"({', '.join(column.heading for column in columns)})"
    if [key] == [part.name for part in chain.system.parts]:  # the states of one part have names of their own
        key = ""
    is_of_several_parts = bool(chain.system.parts) and len(columns) > 1
    if not is_of_several_parts and max(map(len, names)) <= _LONGEST and len(set(names)) == len(names):
        return ShortNames(names, coordinates, key)
    if chain.system.parts:
        names, key = _changes(chain, rows), "what differs from the start"
        if _only_failures(chain, shown, rows):
            names = ["all up" if name == _START else name for name in names]
            key = "what has failed"
        if max(map(len, names)) <= longest_list and len(set(names)) == len(names):
            return ShortNames(names, coordinates, key)
        names, key = _changes(chain, rows, in_full=True), "given by what differs from the start"
    return ShortNames([f"S{i}" for i in range(len(shown))], coordinates, key, names)


def _only_failures(chain: Chain, shown: Sequence[int], rows: Sequence[Sequence[int]]) -> bool:
    """Whether, in the shown states, a part differs from the start exactly if it is down, and nothing else differs."""
    start = min(map(chain.space.values, chain.initial.states.tolist()))
    varying = {v for v in chain.system.variables if any(row[v.slot] != start[v.slot] for row in rows)}
    for part in chain.system.all_parts:
        if part.parts or part.down is None:
            continue
        is_changed = [any(row[v.slot] != start[v.slot] for v in part.variables) for row in rows]
        if chain.space.holds(part.down)[list(shown)].tolist() != is_changed:
            return False
        varying -= set(part.variables)
    return not varying


def _changes(chain: Chain, rows: Sequence[Sequence[int]], *, in_full: bool = False) -> list[str]:
    """How each state differs from the start, as in ``2×pump, first running``.

    Unless ``in_full``, a variable that takes only one other value is shown by its name alone.
    """
    choices = chain.system.choice_names
    start = min(map(chain.space.values, chain.initial.states.tolist()))
    listed: list[list[str]] = [[] for _ in rows]
    for name, group in itertools.groupby(chain.system.variables, lambda variable: variable.array or variable.name):
        members = list(group)
        values = [[row[variable.slot] for variable in members] for row in rows]
        at_start = [start[variable.slot] for variable in members]
        is_counted = len(members) > 1 and len(set(at_start)) == 1 and chain.is_reduced
        is_counted &= all(in_state == sorted(in_state) for in_state in values)
        has_one_other = (
            len({value for in_state in values for value, first in zip(in_state, at_start) if value != first}) == 1
        )
        for items, in_state in zip(listed, values):
            changed = [
                (name if is_counted else v.name, x) for v, x, first in zip(members, in_state, at_start) if x != first
            ]
            for (label, value), count in Counter(changed).items():
                text = f"{count}×{label}" if count > 1 else label
                if (in_full or not has_one_other) and not (value and label.endswith(IN_WORK)):
                    text += f" {choices[value]}" if isinstance(members[0].kind, frozenset) else f"={value}"
                items.append(text)
    return [", ".join(items) or _START for items in listed]


def _columns(chain: Chain, rows: Sequence[Sequence[int]]) -> list[_Column]:
    """A column for each variable. A lumped array is shown by counts, and an array of digits as one string."""
    choices = chain.system.choice_names
    columns = []
    for name, group in itertools.groupby(chain.system.variables, lambda variable: variable.array or variable.name):
        members = list(group)
        first = members[0]
        values = [[row[variable.slot] for variable in members] for row in rows]
        is_named = isinstance(first.kind, frozenset)

        def text(value: int, is_named: bool = is_named) -> str:
            return choices[value] if is_named else str(value)

        if len(members) > 1 and chain.is_reduced and all(in_state == sorted(in_state) for in_state in values):
            counted = (
                [1] if first.kind == "bool" else sorted({v for in_state in values for v in in_state} - {first.initial})
            )
            for value in counted:
                heading = f"count({name})" if first.kind == "bool" else f"count({name} = {text(value)})"
                counts = [in_state.count(value) for in_state in values]
                columns.append(_Column(heading, list(map(str, counts)), counts))
        elif len(members) > 1 and not is_named and 0 <= first.low <= first.high <= 9:
            columns.append(_Column(name, ["".join(map(str, in_state)) for in_state in values], list(map(sum, values))))
        else:
            for variable, column in zip(members, zip(*values)):
                columns.append(_Column(variable.name, list(map(text, column)), list(column)))
    return columns
