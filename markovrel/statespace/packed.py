"""States that are values of variables, packed into words."""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import EXACT, literal
from markovrel.expressions.expr import Expr, Program, Variable
from markovrel.model.chains.chain import StateWeights
from markovrel.model.chains.rate_table import RateTable, joined
from markovrel.model.system import RewardTerm, System
from markovrel.statespace.compiled import machine as m
from markovrel.statespace.compiled.evaluator import PLAIN_WORK, Evaluator
from markovrel.statespace.compiled.lowering import Field, Lowering, layout
from markovrel.support.diagnostics import InputError

_BLOCK = 2**20  # states between chances to interrupt
_LONG_ARRAY = 16  # past this, runs of equal values are counted, as in ok=[2×0,58×1]
_ABSENT = -(2**31)  # in the place of a case, where the condition does not hold
_UNDECIDED = 2**31 - 1  # and where it has no value


@lru_cache(maxsize=16)  # a simulation asks the same of each few states that it adds
def _lowered(fields: tuple[Field, ...], condition: Expr, value: Expr | None) -> tuple[Lowering, int]:
    """The program for ``_where``, and the register of its result."""
    lowering = Lowering(fields)
    holds = lowering.condition(condition)
    case = lowering.constant(0) if value is None else lowering.case(value, holds.register)
    result = lowering.emit(m.SELECT, holds.register, case, lowering.constant(_ABSENT))
    return lowering, lowering.emit(m.SELECT, holds.defined, result, lowering.constant(_UNDECIDED))


class PackedStates:
    def __init__(self, system: System, states: np.ndarray) -> None:
        self.system = system
        self.states = states
        self.fields = layout(system.variables)
        self.words = self.fields[-1].word + 1
        self._masks: dict[Expr, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.states) // self.words

    def restricted(self, kept: np.ndarray) -> "PackedStates":
        return PackedStates(self.system, self.states.reshape(-1, self.words)[kept].ravel())

    def column(self, variable: Variable) -> np.ndarray:
        field = self.fields[variable.slot]
        return ((self.states[field.word :: self.words] >> field.shift) & field.mask) + variable.low

    def values(self, state: int) -> list[int]:
        words = self.states[state * self.words :][: self.words].tolist()
        return [(words[f.word] >> f.shift & f.mask) + v.low for f, v in zip(self.fields, self.system.variables)]

    def exact(self, expr: Expr, state: int) -> Any:
        """The exact value of an expression in one state, or Undefined."""
        values = self.values(state)
        [value] = Program([expr]).run(
            EXACT, lambda leaf: values[leaf.value.slot] if leaf.op == "var" else literal(leaf)
        )
        return value

    def name(self, state: int) -> str:
        """The name of a state, such as ``disk=1101, spares=2``. An array of digits is written without gaps."""
        parts = []
        choices = self.system.choice_names
        pairs = zip(self.system.variables, self.values(state))
        for name, group in itertools.groupby(pairs, lambda pair: pair[0].array or pair[0].name):
            members = list(group)
            first = members[0][0]
            texts = [choices[value] if isinstance(first.kind, frozenset) else str(value) for _, value in members]
            runs = (
                [(text, len(list(run))) for text, run in itertools.groupby(texts)] if len(texts) > _LONG_ARRAY else []
            )
            if first.array is None:
                parts.append(f"{name}={str(texts == ['1']).lower() if first.kind == 'bool' else texts[0]}")
            elif runs and 4 * len(runs) < len(texts):
                parts.append(f"{name}=[{','.join(f'{count}×{text}' for text, count in runs)}]")
            elif isinstance(first.kind, str) and 0 <= first.low <= first.high <= 9:
                parts.append(f"{name}={''.join(texts)}")
            else:
                parts.append(f"{name}=[{','.join(texts)}]")
        return ", ".join(parts)

    def _where(self, condition: Expr, value: Expr | None) -> tuple[np.ndarray, Evaluator]:
        """For each state, the case of ``value`` if the condition holds."""
        lowering, result = _lowered(tuple(self.fields), condition, value)
        evaluator = Evaluator(lowering, [result], self.words)
        out = np.zeros(len(self), dtype=np.int32)
        evaluator.compiled |= len(self) > 20_000 or len(self) * evaluator.instructions > PLAIN_WORK
        for first in range(0, len(self), _BLOCK):
            evaluator.run(m.measure, self.states, min(len(self), first + _BLOCK), result, out)
        for state in np.flatnonzero(out == _UNDECIDED)[:1].tolist():
            raise self.undecided(condition, state)
        return out, evaluator

    def undecided(self, condition: Expr, state: int) -> InputError:
        reason = self.exact(condition, state).reason
        return InputError(
            f"the condition of a down set, label or reward has no value in the state {self.name(state)}: {reason}"
        )

    def holds(self, condition: Expr) -> np.ndarray:
        if condition.op == "truth":
            return np.full(len(self), condition.value)
        if condition not in self._masks:
            self._masks[condition] = self._where(condition, None)[0] == 0
        return self._masks[condition].copy()

    def weigh(self, terms: Sequence[RewardTerm]) -> StateWeights:
        tables: list[RateTable] = []
        states = [np.zeros(0, dtype=np.int32)]
        codes = [np.zeros(0, dtype=np.int32)]
        for term in terms:
            assert isinstance(term.where, Expr)
            cases, evaluator = self._where(term.where, term.value)
            states.append(np.flatnonzero(cases != _ABSENT).astype(np.int32))
            term_codes = cases[states[-1]]
            table, _ = evaluator.tabulate(term_codes)
            codes.append(term_codes + np.int32(sum(map(len, tables))))
            tables.append(table)
        return StateWeights(np.concatenate(states), np.concatenate(codes), joined(tables))
