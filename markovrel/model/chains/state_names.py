"""Short names for the states of a model with variables, for diagrams and equations alike."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from markovrel.model.chains.chain import Chain

_LONGEST = 13  # letters; past that, states are numbered and listed
_LONGEST_LIST = 24


class ShortNames(NamedTuple):
    names: list[str]
    coordinates: list[tuple[int, ...]]  # the indices in a name, or the values of the variables
    key: str = ""  # what a name shows
    meanings: Sequence[str] = ()  # for names that are only numbers


def short_names(chain: Chain, shown: Sequence[int]) -> ShortNames:
    if not chain.system.variables:
        names = [chain.space.name(state) for state in shown]
        indices = [re.fullmatch(r"[^\[]+\[([-\d,]+)\]", name) for name in names]
        return ShortNames(names, [tuple(map(int, found[1].split(","))) if found else () for found in indices])
    rows = [chain.space.values(state) for state in shown]
    columns = [column for column in _columns(chain, rows) if len(set(column[1])) > 1] or _columns(chain, rows)[:1]
    names = [texts[0] if len(texts) == 1 else f"({','.join(texts)})" for texts in zip(*(c[1] for c in columns))]
    if len(columns) > 3 and all(len(text) == 1 for column in columns for text in column[1]):
        names = [name[1:-1].replace(",", "") for name in names]
    coordinates = list(zip(*(column[2] for column in columns)))
    key = columns[0][0] if len(columns) == 1 else f"({', '.join(column[0] for column in columns)})"
    if [key] == [part.name for part in chain.system.parts]:  # the states of one part have names of their own
        key = ""
    if max(map(len, names)) <= _LONGEST and len(set(names)) == len(names):
        return ShortNames(names, coordinates, key)
    if chain.system.parts:
        names, key = _changes(chain, rows), "what differs from the start"
        if max(map(len, names)) <= _LONGEST_LIST and len(set(names)) == len(names):
            return ShortNames(names, coordinates, key)
        names, key = _changes(chain, rows, in_full=True), "given by " + key
    return ShortNames([f"S{i}" for i in range(len(shown))], coordinates, key, names)


def _changes(chain: Chain, rows: Sequence[Sequence[int]], *, in_full: bool = False) -> list[str]:
    """As ``2×pump, first running``. A variable that takes only one other value needs no more than its name."""
    choices, start = chain.system.choice_names, min(map(chain.space.values, chain.initial.states.tolist()))
    listed: list[list[str]] = [[] for _ in rows]
    for name, group in itertools.groupby(chain.system.variables, lambda variable: variable.array or variable.name):
        members = list(group)
        values = [[row[variable.slot] for variable in members] for row in rows]
        usual = [start[variable.slot] for variable in members]
        is_counted = len(members) > 1 and len(set(usual)) == 1 and chain.is_reduced
        is_counted &= all(own == sorted(own) for own in values)
        has_one_other = len({value for own in values for value, first in zip(own, usual) if value != first}) == 1
        for items, own in zip(listed, values):
            changed = [(name if is_counted else v.name, x) for v, x, first in zip(members, own, usual) if x != first]
            for (label, value), count in Counter(changed).items():
                text = f" {choices[value]}" if isinstance(members[0].kind, frozenset) else f"={value}"
                items.append(f"{count}×" * (count > 1) + label + text * (in_full or not has_one_other))
    return [", ".join(items) or "start" for items in listed]


def _columns(chain: Chain, rows: Sequence[Sequence[int]]) -> list[tuple[str, list[str], list[int]]]:
    """What tells states apart: each has a heading, and a text and a number for each state."""
    choices, found = chain.system.choice_names, []
    for name, group in itertools.groupby(chain.system.variables, lambda variable: variable.array or variable.name):
        members = list(group)
        first, values = members[0], [[row[variable.slot] for variable in members] for row in rows]
        is_named = isinstance(first.kind, frozenset)

        def text(value: int, is_named: bool = is_named) -> str:
            return choices[value] if is_named else str(value)

        if len(members) > 1 and chain.is_reduced and all(own == sorted(own) for own in values):
            counted = [1] if first.kind == "bool" else sorted({v for own in values for v in own} - {first.initial})
            for value in counted:
                heading = f"count({name})" if first.kind == "bool" else f"count({name} = {text(value)})"
                counts = [own.count(value) for own in values]
                found.append((heading, list(map(str, counts)), counts))
        elif len(members) > 1 and not is_named and 0 <= first.low <= first.high <= 9:
            found.append((name, ["".join(map(str, own)) for own in values], list(map(sum, values))))
        else:
            for variable, column in zip(members, zip(*values)):
                found.append((variable.name, list(map(text, column)), list(column)))
    return found
