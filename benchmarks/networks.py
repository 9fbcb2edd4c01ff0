"""A 10 × 10 grid from corner to corner and as a whole, beside RePyability and Graphillion where they are installed.

Times are CPU seconds, without the imports.
"""

import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import markovrel

SIDE = 10
_GRID = """
network grid {{
  for i in 1..{n} {{ for j in 1..{n}-1 {{
    N[i,j] -- N[i,j+1] : Unit(λ = 0.01, μ = 0.09)
    N[j,i] -- N[j+1,i] : Unit(λ = 0.01, μ = 0.09)
  }} }}
}}
up when grid.{condition}
"""


def _timed(name: str, work: Callable[[], Any]) -> None:
    start = time.process_time()
    value = work()
    print(f"{name:45} {time.process_time() - start:6.2f} s  {value}", flush=True)


def _availability(text: str) -> float:
    return float(markovrel.parse(text).solve("availability", "inf"))


def _by_graphillion(is_whole: bool) -> float:
    import networkx
    from graphillion import GraphSet

    grid = networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(SIDE, SIDE), 1)
    GraphSet.set_universe(list(grid.edges), traversal="as-is")  # row by row
    return GraphSet.reliability(dict.fromkeys(grid.edges, 0.9), list(grid) if is_whole else [1, SIDE**2])


def _by_repyability(is_whole: bool) -> float:
    import networkx
    from repyability import Network

    links = {index: (*ends, 0.1) for index, ends in enumerate(networkx.grid_2d_graph(SIDE, SIDE).edges)}
    network = Network(links, terminals="all") if is_whole else Network(links, (0, 0), (SIDE - 1, SIDE - 1))
    return network.sf(1.0)


def run() -> None:
    _availability(_GRID.format(n=2, condition="connected"))  # the imports are not timed
    for name, condition in {"corners": f"connects(N[1,1], N[{SIDE},{SIDE}])", "whole": "connected"}.items():
        text = _GRID.format(n=SIDE, condition=condition)
        _timed(f"{name}: markovrel", partial(_availability, text))
        model = markovrel.parse(text.replace("grid", "other"))  # another name, so that no diagram is reused
        _timed(f"{name}: importance of all links", lambda model=model: len(model.importance(t="inf").parts))  # type: ignore[misc]
    for rival, solve in {"RePyability": _by_repyability, "Graphillion": _by_graphillion}.items():
        if find_spec(rival.lower()):
            import_module(rival.lower())
            _timed(f"whole: {rival}", partial(solve, True))
            _timed(f"corners: {rival}", partial(solve, False))
