"""The same questions at other values. Only a new constant makes the model be explored again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from markovrel.analysis.batch import Batch, can_batch
from markovrel.analysis.instance import Study
from markovrel.analysis.interface import default_rtol
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import PARAMETERS, Number
from markovrel.model.answer import Answer, Options
from markovrel.model.query import Query, Time
from markovrel.model.valuation import Valuation
from markovrel.support import progress
from markovrel.support.diagnostics import Error, InputError

if TYPE_CHECKING:
    from markovrel.formats.prism.syntax import Property

_FEWEST_FOR_BATCH = 8


@dataclass(frozen=True)
class Axis:
    """The value of one name at each point: ``values[places[point]]``."""

    values: Sequence[Number | float]
    wide: np.ndarray  # the same values, in wide floats
    places: np.ndarray

    def at(self, point: int) -> Number:
        return exact_value(self.values[self.places[point]])

    def part(self, points: np.ndarray) -> "Axis":
        used, places = np.unique(self.places[points], return_inverse=True)
        return Axis([self.values[i] for i in used.tolist()], self.wide[used], places)


@dataclass
class Block:
    """Answers whose rows go by point, and then by time. Only the points that are ``kept`` count."""

    points: np.ndarray
    answers: list[Answer]
    kept: np.ndarray


@dataclass
class Outcomes:
    blocks: list[Block] = field(default_factory=list)
    failures: dict[int, Error] = field(default_factory=dict)


class Variation:
    def __init__(
        self, study: Study, measures: Sequence["str | Property"], times: Sequence[Time] | None, options: Options
    ) -> None:
        self.study, self.measures, self.times, self.options = study, measures, times, options
        self._shaped: dict[Any, tuple[Study, list[tuple[Query, Sequence[Time]]]]] = {}
        self.asked = self.shaped({})[1]

    @cached_property
    def moves_the_question(self) -> bool:
        """Whether a property has a name in its times or conditions that a parameter's value may change."""
        names = [name for item in self.measures if not isinstance(item, str) for name in item.names]
        definitions = self.study.system.definitions
        return any(definitions[name].uses & PARAMETERS for name in names if name in definitions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variation, (self.study, self.measures, self.times, self.options)

    def is_parameter(self, name: str) -> bool:
        return name.rpartition(".")[2] in self.study.system.parameters

    def shaped(self, settings: Mapping[str, Number]) -> tuple[Study, list[tuple[Query, Sequence[Time]]]]:
        """The study for the constants among the settings, and its questions."""
        constants = {name: value for name, value in settings.items() if not self.is_parameter(name)}
        key = tuple(constants.items())
        if key not in self._shaped:
            study = self.study.with_values(constants) if constants else self.study
            self._shaped = {key: (study, study.pair(study.queries(self.measures), self.times))}
        return self._shaped[key]

    def answers(self, settings: Mapping[str, Number]) -> list[Answer]:
        study, asked = self.shaped(settings)
        valuation = Valuation(study.system, settings)
        if self.moves_the_question:
            asked = study.pair(study.queries(self.measures, valuation), self.times)
        return study.answers(asked, self.options, valuation)

    def is_batched(self, settings: Mapping[str, Number]) -> bool:
        try:
            study, asked = self.shaped(settings)
            chain = study.chain(study.needs([query for query, _ in asked]), Valuation(study.system, settings))
        except Error:
            return False
        is_plain = self.options.method == "auto" and not self.options.certify and not self.moves_the_question
        return is_plain and can_batch(chain, asked)

    def evaluate(self, axes: Mapping[str, Axis], points: np.ndarray) -> Outcomes:
        """``axes`` hold these points only, which share their constants."""
        outcomes, left = Outcomes(), np.ones(len(points), dtype=bool)
        for sample in [len(points) // 2, len(points) - 1, len(points) // 4] * (len(points) >= _FEWEST_FOR_BATCH):
            block = self._batch(axes, points, sample) if left[sample] and left.sum() >= _FEWEST_FOR_BATCH else None
            if block is not None:
                block.kept &= left
                left &= ~block.kept
                outcomes.blocks.append(block)
        for index in np.flatnonzero(left).tolist():
            try:
                with progress.listening(progress.current() if len(points) == 1 else None):
                    answers = self.answers({name: axis.at(index) for name, axis in axes.items()})
                outcomes.blocks.append(Block(points[index : index + 1], answers, np.ones(1, dtype=bool)))
            except Error as problem:
                outcomes.failures[int(points[index])] = problem
        return outcomes

    def _batch(self, axes: Mapping[str, Axis], points: np.ndarray, sample: int) -> Block | None:
        settings = {name: axis.at(sample) for name, axis in axes.items()}
        columns = {name: axis.wide[axis.places] for name, axis in axes.items() if self.is_parameter(name)}
        if not columns or not self.is_batched(settings):
            return None
        study, asked = self.shaped(settings)
        reference = Valuation(study.system, settings)
        chain = study.chain(study.needs([query for query, _ in asked]), reference)
        batch, rtol = Batch(chain, reference, columns), self.options.rtol or default_rtol(chain)
        try:
            answers = [
                batch.answer(query, times if query.time is None else [query.time], rtol) for query, times in asked
            ]
        except InputError:
            return None
        return Block(points, answers, batch.usable)
