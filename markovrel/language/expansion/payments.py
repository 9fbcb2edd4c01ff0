"""The ``reward`` lines of an ``every`` block, as events that change no state and come just before the block's own."""

from dataclasses import replace

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, ZERO, Expr
from markovrel.model.system import Event, Move, RewardTerm, Rule, Transitions, at_named_state


class Payments:
    """Adds the payments of one block to the model's events. ``state_count`` is 0 unless the states have names."""

    def __init__(self, events: list[Event], block: Event, state_count: int) -> None:
        self._events = events
        self._block = block
        self._state_count = state_count
        self._loops = Transitions()  # one move for each named state that pays
        self._places: dict[int, int] = {}  # of those moves, by their state

    def add(self, reward: str, term: RewardTerm) -> None:
        if isinstance(term.where, int):
            self._add_in_state(term.where, reward, term.value, term)
        elif self._state_count:
            amount = apply("if", term.where, term.value, ZERO)
            for state in range(self._state_count):
                self._add_in_state(state, reward, amount, term)
        else:  # an event for each line, since the rules of one event are alternatives
            self._insert(Transitions([], [Rule(term.where, (), ONE, term.span, ((reward, term.value),))]))

    def _add_in_state(self, state: int, reward: str, amount: Expr, term: RewardTerm) -> None:
        amount = at_named_state(amount, state)
        if amount is ZERO:
            return
        moves = self._loops.moves
        if not moves:
            self._insert(self._loops)
        if state not in self._places:
            self._places[state] = len(moves)
            moves.append(Move(state, state, ONE, term.span))
        loop = moves[self._places[state]]
        moves[self._places[state]] = loop._replace(impulses=(*loop.impulses, (reward, amount)))

    def _insert(self, transitions: Transitions) -> None:
        self._events.insert(self._events.index(self._block), replace(self._block, transitions=transitions))
