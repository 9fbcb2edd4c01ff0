"""The model file of a residue processor: as named states where they are few, and else as its rules."""

import math
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.graphs import whole_graph
from markovrel.analysis.instance import instance_of_text
from markovrel.design.rns.processor import Processor
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr
from markovrel.expressions.notation import Notation
from markovrel.model.chains.chain import Chain
from markovrel.statespace.packed import PackedStates

# A model with more up states than this is written as rules, since a list of its states is too long to read.
_MOST_NAMED = 40


@dataclass(frozen=True)
class ProcessorModel:
    text: str
    up_states: int
    ordinary_up_states: int  # of a system with as many parts, in which a spare replaces just one


def processor_model(processor: Processor) -> ProcessorModel:
    text = processor.rules()
    instance = instance_of_text("the processor", text)
    graph = whole_graph(instance)
    if np.count_nonzero(~graph.down) <= _MOST_NAMED:
        text = _with_named_states(processor, graph.chain, graph.down)
    ordinary = sum(math.comb(len(processor.moduli), k) for k in range(len(processor.spares) + 1))
    return ProcessorModel(text, int(np.count_nonzero(graph.live & ~graph.down)), ordinary)


def _with_named_states(processor: Processor, chain: Chain, down: np.ndarray) -> str:
    space = chain.space
    channels = processor.channels
    assert isinstance(space, PackedStates)
    names = {state: f"S{i}" for i, state in enumerate(np.flatnonzero(~down).tolist())}
    lines = [*processor.heading(), "# A caption lists the working channels, and in brackets the spares that wait."]
    for state, name in names.items():
        values = space.values(state)
        waiting = " ".join(map(str, channels[values[-1] :])) if len(values) > len(channels) else ""
        working = " ".join(str(modulus) for modulus, is_on in zip(channels, values) if is_on)
        caption = f"{working} ({waiting})" if waiting else working
        lines.append(f'state {name} "{caption}"')
    lines += ["", "initial: S0", "down: failed"]
    degraded = space.holds(chain.system.labels["degraded"]) if chain.system.labels else np.zeros(chain.size)
    if degraded.any():
        lines.append(f"label degraded: {', '.join(names[state] for state in np.flatnonzero(degraded).tolist())}")
    lines.append("")
    for state, name in names.items():
        rates: dict[str, list[Expr]] = {}
        for target, rate in chain.rates.merged(state).items():
            rates.setdefault(names.get(target, "failed"), []).append(rate)
        edges = sorted(rates.items(), key=lambda edge: edge[0] == "failed")
        lines.append(
            "; ".join(f"{name} -> {target} : {Notation().write(apply('add', *parts))}" for target, parts in edges)
        )
    return "\n".join(lines) + "\n"
