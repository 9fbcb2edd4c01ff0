"""The one interface between questions and the methods that answer them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.query import Question
from markovrel.model.valuation import Valuation
from markovrel.support.diagnostics import Diagnostic


class Analysis(ABC):
    """A way to answer questions about one model. The planner picks it, and one may hold others."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The states of the largest chain that it solves, as a guide to its cost."""

    @abstractmethod
    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        """One answer for each question, in order. A question about every state has one answer for each state."""

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        """Warnings of likely modelling mistakes that the state graphs show."""
        return []

    def batch(
        self, questions: Sequence[Question], reference: Valuation, columns: Mapping[str, np.ndarray], options: Options
    ) -> tuple[list[Answer], np.ndarray] | None:
        """Answers at many values of some parameters at once, and which of those points they hold for.

        ``reference`` is one valid point. None if the points must be taken one by one.
        """
        return None
