"""Meanings that are worked out when first needed, so that declarations and parts may name each other in any order."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager

from markovrel.expressions.expr import Expr
from markovrel.support.diagnostics import InputError, Span

BROKEN = Expr("broken")  # the meaning of a name whose declaration was already reported as wrong
# Bits of Pending.marks: what a value was made from, where the value itself no longer shows it.
FROM_INDEX, FROM_DEFAULT = 1, 2
_DEEPEST = 3  # meanings under way on Python's own stack


class Pending:
    __slots__ = ("agenda", "builds", "is_active", "marks", "name", "needs", "reporting", "span", "value", "work")

    def __init__(
        self,
        agenda: "Agenda",
        reporting: AbstractContextManager[None],
        name: str,
        span: Span | None,
        work: Callable[[], Expr],
    ) -> None:
        self.agenda, self.reporting, self.name, self.span, self.work = agenda, reporting, name, span, work
        self.value: Expr | None = None
        self.marks = 0
        self.is_active = False
        self.builds = False  # it makes variables, so it must never be begun twice
        self.needs: Iterable[Pending] = ()  # some that it is likely to ask for

    def get(self) -> Expr:
        value = self.value or self.agenda.settle(self)
        if self.marks and not self.builds:
            self.agenda.mark(self.marks)
        if value is BROKEN:
            raise InputError([])
        return value


class _TooDeep(Exception):
    pass


class Agenda:
    """Follows chains of any length: past a small depth it unwinds, settles the far end, and begins again."""

    def __init__(self) -> None:
        self._active: list[Pending] = []
        self._depth = 0

    @property
    def marks(self) -> int:
        """Those of the meaning under way."""
        return self._active[-1].marks

    def mark(self, marks: int) -> None:
        if self._active:
            self._active[-1].marks |= marks

    def settle(self, pending: Pending) -> Expr:
        if pending.value is not None:
            return pending.value
        if pending.is_active:
            circle = [*self._active[self._active.index(pending) :], pending]
            raise InputError(f"circular definition: {' -> '.join(link.name for link in circle[:12])}", pending.span)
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
        hints: dict[Pending, Iterator[Pending]] = {}  # for those that were cut short, so that it happens only once
        while len(self._active) > base:
            place, top = len(self._active) - 1, self._active[-1]
            need = next((one for one in hints.get(top, ()) if not (one.value or one.is_active or one.builds)), None)
            if need is not None:
                self._begin(need)
                continue
            try:
                self._run(top, 1)
            except _TooDeep:
                hints |= {one: iter(one.needs) for one in self._active[place:] if one not in hints}

    def _run(self, pending: Pending, depth: int) -> None:
        value, before, self._depth = BROKEN, self._depth, depth
        try:
            with pending.reporting:
                value = pending.work()
        finally:
            self._depth = before
        pending.value, pending.is_active = value, False
        self._active.pop()
