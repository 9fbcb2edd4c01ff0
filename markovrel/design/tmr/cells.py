"""The cells of a network with triple modular redundancy (TMR), and the Markov model of one cell.

A voter masks one wrong copy, so a fault spreads no further than the next voter. A *cell* is a connected set of modules
with the voters that feed them. Cells fail independently, and the network fails when any of them does.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import networkx

from markovrel.expressions.expr import Number
from markovrel.expressions.notation import Notation


@dataclass(frozen=True)
class Cell:
    """An independent part of a network. Its *units* are modules, or groups that feed each other with no voter."""

    modules: tuple[str, ...]
    voters: tuple[str, ...]
    units: tuple[tuple[Number, Number], ...]  # the upset rate and the period of each
    feeders: tuple[tuple[Number, frozenset[int]], ...]  # each voter's upset rate, and the units that it feeds


def cells_of(rates: dict[str, Number], periods: dict[str, Number], feeds: Iterable[tuple[str, str]]) -> list[Cell]:
    """Return the cells of a network, in the order of their first modules."""
    graph = networkx.Graph((source, target) for source, target in feeds if target in periods)
    graph.add_nodes_from(periods)
    place = {name: i for i, name in enumerate(rates)}
    groups = sorted(
        (sorted(group, key=place.__getitem__) for group in networkx.connected_components(graph.subgraph(periods))),
        key=lambda group: place[group[0]],
    )
    group_of = {name: i for i, group in enumerate(groups) for name in group}
    cells = []
    for members in networkx.connected_components(graph):
        names = sorted(members, key=place.__getitem__)
        modules = tuple(name for name in names if name in periods)
        voters = tuple(name for name in names if name not in periods)
        unit_of_group = {group: i for i, group in enumerate(sorted({group_of[name] for name in modules}))}
        units = tuple(
            (sum(rates[name] for name in groups[g]), max(periods[name] for name in groups[g])) for g in unit_of_group
        )
        feeders = tuple(
            (rates[voter], frozenset(unit_of_group[group_of[name]] for name in graph[voter])) for voter in voters
        )
        cells.append(Cell(modules, voters, units, feeders))
    return sorted(cells, key=lambda cell: place[cell.modules[0]])


def cell_model(cell: Cell) -> str:
    """Return the text of a cell's model, in which ``bad[i]`` is the faulty copy of unit i, or 0 for none.

    A unit's own upset acts like that of a voter that feeds only this unit.
    """
    write = Notation().number
    count = len(cell.units)
    lines = [f"var bad[1..{count}]: 0..3 = 0", "var lost: bool = false", "down when lost"]
    failure = ", ".join(["lost = true", *(f"bad[{i + 1}] = 0" for i in range(count))])
    for rate, fed in [*((rate, {i}) for i, (rate, _) in enumerate(cell.units)), *cell.feeders]:
        survives = " and ".join(f"(bad[{i + 1}] == 0 or bad[{i + 1}] == copy)" for i in sorted(fed))
        spoils = ", ".join(f"bad[{i + 1}] = copy" for i in sorted(fed))
        lines += [
            "for copy in 1..3 {",
            f"when {survives} -> {spoils} : {write(rate)[0]}",
            f"when not ({survives}) -> {failure} : {write(rate)[0]}",
            "}",
        ]
    for period in dict.fromkeys(period for _, period in cell.units):
        refreshed = ", ".join(f"bad[{i + 1}] = 0" for i, unit in enumerate(cell.units) if unit[1] == period)
        lines.append(f"every {write(period)[0]} {{ when true -> {refreshed} }}")
    return "\n".join(lines)
