"""What a log says about a model's chain: the time spent in each state, and how often each move was made."""

import contextlib
import itertools
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.formats.tables.logs import LogEntry
from markovrel.language.expansion.expand import expand
from markovrel.language.given.settings import with_statement, written_value
from markovrel.model import spec
from markovrel.model.chains.chain import Chain
from markovrel.model.system import System
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, Span, folded, suggest, warning
from markovrel.support.options import flag

# In "a=1, b[2,3]=0" this is the first comma, which stands for "and".
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^(\[]*[)\]])")


@dataclass(frozen=True)
class Tally:
    """The sufficient statistics of a log for a continuous-time Markov chain.

    For inspections, a move is a pair of states at successive visits, which may be the same state. A stay is then the
    time from a visit to the next.
    """

    chain: Chain
    stays: np.ndarray  # the total sojourn time in each state
    moves: Counter[tuple[int, int]]  # the number of transitions, by source and target
    firsts: dict[tuple[int, int], Span]  # where each move first occurs
    units: int
    gaps: dict[tuple[int, int], np.ndarray] | None  # for inspections, the times between the visits of each pair
    warnings: list[Diagnostic]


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


def refuse_unfittable(system: System) -> None:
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


def _rows_meant(histories: list[list[int]]) -> list[Diagnostic]:
    """Refuse to take a log for one of changes if most rows repeat their state, and warn if many do.

    A unit's last row repeats its state in a log of changes too, so those rows alone are never too many.
    """
    rows = sum(map(len, histories))
    repeats = sum(before == after for history in histories for before, after in itertools.pairwise(history))
    closing = sum(history[-2] == history[-1] for history in histories if len(history) > 1)
    hint = (
        f"give {flag('--rows', 'inspections')} if a row is what was seen at a visit, "
        f"or {flag('--rows', 'changes')} if every change is listed at its time"
    )
    fact = f"{repeats:,} of the {rows:,} rows repeat their unit's state"
    if repeats > rows / 2:
        raise InputError(f"{fact}, so this may be a log of inspections", hint=hint)
    if repeats - closing > rows / 10:
        return [warning(f"{fact}, and the log is read as one of changes", hint=hint)]
    return []


def _state_numbers(instance: Instance, chain: Chain, histories: list[list[LogEntry]]) -> list[list[int]]:
    problems = Problems()
    states: dict[str, int] = {}
    for entry in itertools.chain(*histories):
        if entry.state not in states:
            states[entry.state] = -1  # so that an unknown state is reported only once
            with problems:
                states[entry.state] = _state_named(instance, chain, entry)
    problems.raise_errors()
    return [[states[entry.state] for entry in history] for history in histories]


def tally(instance: Instance, histories: list[list[LogEntry]], rows: str | None) -> Tally:
    """Sum up the units' histories, whose ``rows`` are "changes" or "inspections". None is changes, if they look so."""
    if rows not in (None, "changes", "inspections"):
        raise InputError(f"{flag('--rows')} takes changes or inspections, not '{rows}'")
    chain = instance.listable_chain("fitting a log")
    numbered = _state_numbers(instance, chain, histories)
    warnings = _rows_meant(numbered) if rows is None else []
    problems = Problems()
    gaps: dict[tuple[int, int], list[float]] = defaultdict(list)
    firsts = {}
    for history, states in zip(histories, numbered):
        for (before, entry), pair in zip(itertools.pairwise(history), itertools.pairwise(states)):
            if rows == "inspections" and entry.time == before.time:
                if pair[0] != pair[1]:
                    message = f"this unit is seen in '{before.state}' and in '{entry.state}' at the same time"
                    problems.error(message, entry.span, "if it was repaired at the visit, go on with it as a new unit")
                continue
            if pair not in firsts and pair[0] != pair[1]:
                firsts[pair] = entry.span
            gaps[pair].append(entry.time - before.time)
    problems.raise_errors()
    stays = np.zeros(chain.size)
    for (source, _), lengths in gaps.items():
        stays[source] += math.fsum(lengths)
    if rows == "inspections":
        pairs = Counter({pair: len(lengths) for pair, lengths in gaps.items()})
        arrays = {pair: np.array(lengths) for pair, lengths in gaps.items()}
        return Tally(chain, stays, pairs, firsts, len(histories), arrays, warnings)
    hint = f"add the move to the model or the missing row to the log, or give {flag('--rows', 'inspections')}"
    for move, span in firsts.items():
        with problems:
            if move[1] not in chain.rates.merged(move[0]):
                raise lacking_move(chain, move, span, hint)
    problems.raise_errors()
    moves = Counter({move: len(gaps[move]) for move in firsts})
    return Tally(chain, stays, moves, firsts, len(histories), None, warnings)
