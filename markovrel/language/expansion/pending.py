"""Lazy evaluation of names, so that declarations and parts may refer to each other in any order.

A ``Pending`` is a value that is computed when it is first needed. The ``Agenda`` runs those computations, reports
circular definitions, and keeps a long chain of definitions from overflowing Python's stack.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager

from markovrel.expressions.expr import Expr
from markovrel.support.diagnostics import InputError, Span

BROKEN = Expr("broken")  # the meaning of a name whose declaration was already reported as wrong
# Bits of Pending.marks: what a value was made from, where the value itself no longer shows it.
FROM_INDEX = 1  # from the index of a part in its array, so it differs between the elements
FROM_DEFAULT = 2  # from the value of an input, or from a fixed argument that was not made a parameter
_DEEPEST = 3  # computations that may be nested on Python's stack; few, since each recurses over its expression


class Pending:
    """The meaning of one name, which ``work`` computes on first use. Its mistakes go to ``reporting``."""

    __slots__ = ("agenda", "builds", "is_active", "marks", "name", "needs", "reporting", "span", "value", "work")

    def __init__(
        self,
        agenda: "Agenda",
        reporting: AbstractContextManager[None],
        name: str,
        span: Span | None,
        work: Callable[[], Expr],
    ) -> None:
        self.agenda = agenda
        self.reporting = reporting
        self.name = name
        self.span = span
        self.work = work
        self.value: Expr | None = None
        self.marks = 0
        self.is_active = False  # its computation has begun, and has not ended
        self.builds = False  # it makes variables, so it must never be begun twice
        self.needs: Iterable[Pending] = ()  # the names that its computation is likely to ask for

    def get(self) -> Expr:
        """The value. If its mistake is already reported, this raises an InputError without a message."""
        value = self.value or self.agenda.settle(self)
        if self.marks and not self.builds:
            self.agenda.mark(self.marks)
        if value is BROKEN:
            raise InputError([])
        return value


class _TooDeep(Exception):
    """Unwinds nested computations, which stay on the agenda and are started again later."""


class Agenda:
    """The stack of unfinished computations. Past a small depth it unwinds, finishes the innermost, and retries."""

    def __init__(self) -> None:
        self._active: list[Pending] = []
        self._depth = 0

    @property
    def marks(self) -> int:
        """The marks of the computation that is running."""
        return self._active[-1].marks

    def mark(self, marks: int) -> None:
        if self._active:
            self._active[-1].marks |= marks

    def settle(self, pending: Pending) -> Expr:
        """Compute a value unless it is known. The result is BROKEN after a mistake."""
        if pending.value is not None:
            return pending.value
        if pending.is_active:
            cycle = [*self._active[self._active.index(pending) :], pending]
            raise InputError(f"circular definition: {' -> '.join(link.name for link in cycle[:12])}", pending.span)
        base = len(self._active)
        self._begin(pending)
        if pending.builds:
            self._run(pending, 0)
        elif not self._depth:
            self._drive(base)
        elif self._depth < _DEEPEST:
            self._run(pending, self._depth + 1)
        else:
            raise _TooDeep
        return pending.value or BROKEN

    def _begin(self, pending: Pending) -> None:
        pending.is_active = True
        self._active.append(pending)

    def _drive(self, base: int) -> None:
        """Finish every computation above the height ``base`` of the stack."""
        likely_needs: dict[Pending, Iterator[Pending]] = {}
        while len(self._active) > base:
            height = len(self._active) - 1
            top = self._active[height]
            need = next(
                (other for other in likely_needs.get(top, ()) if not (other.value or other.is_active or other.builds)),
                None,
            )
            if need is not None:
                self._begin(need)
                continue
            try:
                self._run(top, 1)
            except _TooDeep:
                # Settle their needs before the retry, so that each is cut short only once.
                likely_needs |= {
                    other: iter(other.needs) for other in self._active[height:] if other not in likely_needs
                }

    def _run(self, pending: Pending, depth: int) -> None:
        value = BROKEN
        outer_depth = self._depth
        self._depth = depth
        try:
            with pending.reporting:
                value = pending.work()
        finally:
            self._depth = outer_depth
        pending.value = value
        pending.is_active = False
        self._active.pop()
