"""What a log says about a model's chain: the time spent in each state, and how often each move was made."""

import contextlib
import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.formats.tables.logs import LogEntry
from markovrel.language.expansion.expand import expand
from markovrel.language.given.settings import with_statement, written_value
from markovrel.model import spec
from markovrel.model.chains.chain import Chain
from markovrel.support.diagnostics import InputError, Problems, Span, folded, suggest


@dataclass(frozen=True)
class Tally:
    chain: Chain
    stays: np.ndarray
    moves: Counter[tuple[int, int]]
    firsts: dict[tuple[int, int], Span]  # where each move first occurs
    units: int


def _loosely(name: str) -> str:
    return re.sub(r"\s", "", folded(name))


def _state_named(instance: Instance, chain: Chain, entry: LogEntry) -> int:
    """By its name; or by a label, a condition or the only variable's value, if that fits one state."""
    text, system = entry.state, instance.system
    if text in chain.names:
        return chain.names.index(text)
    names = [name.partition("=")[2] if len(system.variables) == 1 and "=" not in text else name for name in chain.names]
    found = [state for state, name in enumerate(names) if _loosely(name) == _loosely(text)]
    condition = system.labels.get(text)
    if not found and condition is None and system.variables:
        with contextlib.suppress(InputError):
            written = written_value(re.sub(r",(?![^(\[]*[)\]])", " and ", text), "the state")
            condition = expand(with_statement(instance.spec, spec.StateSet(None, (), written))).down
    if not found and condition is not None:
        found = np.flatnonzero(chain.space.holds(condition)).tolist()
    if len(found) > 1:
        hint = f"a row must tell them apart, as '{chain.names[found[0]]}' and '{chain.names[found[1]]}' do"
        raise InputError(f"'{text}' fits {len(found)} states of the model", entry.span, hint)
    if not found:
        hint = suggest(text, names) or "its states include " + ", ".join(f"'{name}'" for name in chain.names[:4])
        raise InputError(f"the model has no state '{text}' in which it can stay", entry.span, hint)
    return found[0]


def lacking_move(chain: Chain, move: tuple[int, int], span: Span, hint: str) -> InputError:
    return InputError(f"the model has no move from '{chain.names[move[0]]}' to '{chain.names[move[1]]}'", span, hint)


def tally(instance: Instance, histories: list[list[LogEntry]]) -> Tally:
    system = instance.system
    features = {
        "periodic events": system.events,
        "phases": system.phases,
        "rates that age": system.ages,
        "delays": system.has_delays,
    }
    if found := [name for name, is_used in features.items() if is_used]:
        hint = "fit a copy of the model without them, or fit a law to a table of lifetimes"
        raise InputError(f"a log is fitted to constant rates, and this model has {' and '.join(found)}", hint=hint)
    chain, problems = instance.listable_chain("fitting a log"), Problems()
    states: dict[str, int] = {}
    for entry in itertools.chain(*histories):
        if entry.state not in states:
            states[entry.state] = -1
            with problems:
                states[entry.state] = _state_named(instance, chain, entry)
    problems.raise_errors()
    counted = Tally(chain, np.zeros(chain.size), Counter(), {}, len(histories))
    for history in histories:
        for before, entry in itertools.pairwise(history):
            move = states[before.state], states[entry.state]
            counted.stays[move[0]] += entry.time - before.time
            if move[0] != move[1]:
                counted.moves[move] += 1
                counted.firsts.setdefault(move, entry.span)
    for move, span in counted.firsts.items():
        with problems:
            if move[1] not in chain.rates.merged(move[0]):
                raise lacking_move(chain, move, span, "add the move to the model, or the missing row to the log")
    problems.raise_errors()
    return counted
