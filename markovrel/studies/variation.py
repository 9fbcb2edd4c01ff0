"""The same questions at other values. Only a new constant makes the model be explored again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from markovrel.analysis.batch import Batch, can_batch
from markovrel.analysis.instance import Instance
from markovrel.analysis.numeric import default_rtol
from markovrel.expressions.arithmetic import exact_value
from markovrel.expressions.expr import Number
from markovrel.expressions.operations import PARAMETERS
from markovrel.model.answer import Answer, Method, Options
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
class AnswerBlock:
    """Answers whose rows go by point, and then by time. Only the points that are ``kept`` count."""

    points: np.ndarray
    answers: list[Answer]
    kept: np.ndarray


@dataclass
class Outcomes:
    blocks: list[AnswerBlock] = field(default_factory=list)
    failures: dict[int, Error] = field(default_factory=dict)


class Variation:
    def __init__(
        self, instance: Instance, measures: Sequence["str | Property"], times: Sequence[Time] | None, options: Options
    ) -> None:
        self.instance, self.measures, self.times, self.options = instance, measures, times, options
        self._shaped: dict[Any, tuple[Instance, list[tuple[Query, Sequence[Time]]]]] = {}
        self.asked = self.shaped({})[1]

    @cached_property
    def moves_the_question(self) -> bool:
        """Whether a property has a name in its times or conditions that a parameter's value may change."""
        names = [name for item in self.measures if not isinstance(item, str) for name in item.names]
        definitions = self.instance.system.definitions
        return any(definitions[name].uses & PARAMETERS for name in names if name in definitions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variation, (self.instance, self.measures, self.times, self.options)

    def is_parameter(self, name: str) -> bool:
        return name.rpartition(".")[2] in self.instance.system.parameters

    def shaped(self, settings: Mapping[str, Number]) -> tuple[Instance, list[tuple[Query, Sequence[Time]]]]:
        """The instance for the constants among the settings, and its questions."""
        constants = {name: value for name, value in settings.items() if not self.is_parameter(name)}
        key = tuple(constants.items())
        if key not in self._shaped:
            instance = self.instance.with_values(constants) if constants else self.instance
            self._shaped = {key: (instance, instance.pair(instance.queries(self.measures), self.times))}
        return self._shaped[key]

    def answers(self, settings: Mapping[str, Number]) -> list[Answer]:
        instance, asked = self.shaped(settings)
        valuation = Valuation(instance.system, settings)
        if self.moves_the_question:
            asked = instance.pair(instance.queries(self.measures, valuation), self.times)
        return instance.answers(asked, self.options, valuation)

    def is_batched(self, settings: Mapping[str, Number]) -> bool:
        try:
            instance, asked = self.shaped(settings)
            chain = instance.chain(
                instance.requirements([query for query, _ in asked]), Valuation(instance.system, settings)
            )
        except Error:
            return False
        is_plain = self.options.method == Method.AUTO and not self.options.certify and not self.moves_the_question
        return is_plain and can_batch(chain, asked)

    def evaluate(self, axes: Mapping[str, Axis], points: np.ndarray) -> Outcomes:
        """``axes`` hold these points only, which share their constants."""
        outcomes, left = Outcomes(), np.ones(len(points), dtype=bool)
        for sample in [len(points) // 2, len(points) - 1, len(points) // 4] if len(points) >= _FEWEST_FOR_BATCH else []:
            block = self._batch(axes, points, sample) if left[sample] and left.sum() >= _FEWEST_FOR_BATCH else None
            if block is not None:
                block.kept &= left
                left &= ~block.kept
                outcomes.blocks.append(block)
        for index in np.flatnonzero(left).tolist():
            try:
                with progress.listening(progress.current() if len(points) == 1 else None):
                    answers = self.answers({name: axis.at(index) for name, axis in axes.items()})
                outcomes.blocks.append(AnswerBlock(points[index : index + 1], answers, np.ones(1, dtype=bool)))
            except Error as problem:
                outcomes.failures[int(points[index])] = problem
        return outcomes

    def _batch(self, axes: Mapping[str, Axis], points: np.ndarray, sample: int) -> AnswerBlock | None:
        settings = {name: axis.at(sample) for name, axis in axes.items()}
        columns = {name: axis.wide[axis.places] for name, axis in axes.items() if self.is_parameter(name)}
        if not columns or not self.is_batched(settings):
            return None
        instance, asked = self.shaped(settings)
        reference = Valuation(instance.system, settings)
        chain = instance.chain(instance.requirements([query for query, _ in asked]), reference)
        batch, rtol = Batch(chain, reference, columns), self.options.rtol or default_rtol(chain)
        try:
            answers = [
                batch.answer(query, times if query.time is None else [query.time], rtol) for query, times in asked
            ]
        except InputError:
            return None
        return AnswerBlock(points, answers, batch.usable)
