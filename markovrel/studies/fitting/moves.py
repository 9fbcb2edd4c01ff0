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

# In "a=1, b[2,3]=0" this is the first comma, which stands for "and".
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(\[]*[)\]])")


@dataclass(frozen=True)
class Tally:
    """The sufficient statistics of a log for a continuous-time Markov chain."""

    chain: Chain
    stays: np.ndarray  # the total sojourn time in each state
    moves: Counter[tuple[int, int]]  # the number of transitions, by source and target
    firsts: dict[tuple[int, int], Span]  # where each move first occurs
    units: int


def _loosely(name: str) -> str:
    return re.sub(r"\s", "", folded(name))


def _state_named(instance: Instance, chain: Chain, entry: LogEntry) -> int:
    """Return the one state that a row means: by its name, a label, a condition, or the only variable's value."""
    text = entry.state
    system = instance.system
    if text in chain.names:
        return chain.names.index(text)
    names = [name.partition("=")[2] if len(system.variables) == 1 and "=" not in text else name for name in chain.names]
    matches = [state for state, name in enumerate(names) if _loosely(name) == _loosely(text)]
    condition = system.labels.get(text)
    if not matches and condition is None and system.variables:
        with contextlib.suppress(InputError):
            written = written_value(_COMMA_OUTSIDE_BRACKETS.sub(" and ", text), "the state")
            condition = expand(with_statement(instance.spec, spec.StateSet(None, (), written))).down
    if not matches and condition is not None:
        matches = np.flatnonzero(chain.space.holds(condition)).tolist()
    if len(matches) > 1:
        hint = f"a row must tell them apart, as '{chain.names[matches[0]]}' and '{chain.names[matches[1]]}' do"
        raise InputError(f"'{text}' fits {len(matches)} states of the model", entry.span, hint)
    if not matches:
        hint = suggest(text, names) or "its states include " + ", ".join(f"'{name}'" for name in chain.names[:4])
        raise InputError(f"the model has no state '{text}' in which it can stay", entry.span, hint)
    return matches[0]


def lacking_move(chain: Chain, move: tuple[int, int], span: Span, hint: str) -> InputError:
    return InputError(f"the model has no move from '{chain.names[move[0]]}' to '{chain.names[move[1]]}'", span, hint)


def tally(instance: Instance, histories: list[list[LogEntry]]) -> Tally:
    """Count the sojourn times and the transitions in the units' histories, and refuse any that the model lacks."""
    system = instance.system
    features = {
        "periodic events": system.events,
        "phases": system.phases,
        "rates that age": system.ages,
        "delays": system.has_delays,
    }
    if unsupported := [name for name, is_used in features.items() if is_used]:
        hint = "fit a copy of the model without them, or fit a law to a table of lifetimes"
        raise InputError(
            f"a log is fitted to constant rates, and this model has {' and '.join(unsupported)}", hint=hint
        )
    chain = instance.listable_chain("fitting a log")
    problems = Problems()
    states: dict[str, int] = {}
    for entry in itertools.chain(*histories):
        if entry.state not in states:
            states[entry.state] = -1  # so that an unknown state is reported only once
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
