"""How many copies each stage of a series system should get.

A stage's *loss* is −ln of its reliability. Losses add, and keep an unreliability of 1e-22 intact.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from markovrel.design.stages import Stage
from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Number
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, LimitError, NoAnswer
from markovrel.support.limits import MAX_COPIES, MAX_FRONT
from markovrel.support.options import flag

_SLACK = 1 + 1e-12  # so that rounding does not decide whether 1 − 0.1² meets the target 0.99
NEGLIGIBLE_LOSS = 1e-300


@dataclass(frozen=True)
class Allocation:
    copies: tuple[int, ...]
    cost: Number
    loss: float

    @property
    def unreliability(self) -> float:
        return -math.expm1(-self.loss)


def _loss_of(reliability: Number) -> float:
    return -math.log1p(-float(1 - reliability)) if reliability > 0.5 else -math.log(reliability)


def _losses(stage: Stage, time: Number | None) -> np.ndarray:
    """For one copy, two, and so on, until more make no difference."""
    from scipy.special import gammainc, gammaln

    if stage.reliability is None and time is None:
        raise InputError("stages with a rate need a time", hint=f"add one, as in {flag('-t', '1000')}")
    hazard = _loss_of(stage.reliability) if stage.reliability is not None else float((stage.rate or 0) * (time or 0))
    copies = np.arange(1, min(stage.most or MAX_COPIES, MAX_COPIES) + 1)
    with np.errstate(all="ignore"):
        if stage.is_cold:
            terms = (copies - 1) * np.log(hazard) - hazard - gammaln(copies)  # of Poisson's law, in logarithms
            fails, log_works = gammainc(copies, hazard), np.logaddexp.accumulate(terms)
        else:
            exponent = copies * (np.log(-np.expm1(-hazard)) if hazard < 1 else np.log1p(-np.exp(-hazard)))
            fails, log_works = np.exp(exponent), np.log(-np.expm1(exponent))
        losses = np.where(fails < 0.5, -np.log1p(-fails), -log_works)
    if not losses[-1] < 745:
        raise NoAnswer(f"the stage '{stage.name}' is all but sure to fail: its rate times the time is {hazard:.3g}")
    return losses[: 1 + np.count_nonzero(losses > NEGLIGIBLE_LOSS / 1e5)]


class AllocationProblem:
    """The best reliability within ``budget``, or else the least cost for the reliability ``target``."""

    def __init__(
        self, stages: Sequence[Stage], time: Number | None, budget: Number | None, target: Number | None
    ) -> None:
        if (budget is None) == (target is None):
            raise InputError(
                "give either a budget or a target",
                hint=f"as in {flag('--budget', '24')}, or {flag('--target', '0.9999')}",
            )
        if target is not None and not 0 < target < 1:
            raise InputError(f"the target is a reliability between 0 and 1, and {show(target)} is not")
        if budget is not None and budget < 0:
            raise InputError("the budget is negative")
        self.stages, self.budget = stages, budget
        self._losses = [_losses(stage, time) for stage in stages]
        self._most_loss = 0.0 if target is None else _loss_of(target) * _SLACK
        least, best = self._allocation([1] * len(stages)), self._allocation([len(own) for own in self._losses])
        if budget is not None and budget < least.cost:
            raise NoAnswer(f"the budget {show(budget)} is too small: one copy of every stage costs {show(least.cost)}")
        if target is not None and best.loss > self._most_loss:
            hint = f"with every stage at its most copies, the unreliability is {best.unreliability:.6g}"
            raise NoAnswer(f"the target {show(target, 17)} is out of reach", hint=hint)

    def _allocation(self, copies: Sequence[int]) -> Allocation:
        cost = sum(stage.cost * count for stage, count in zip(self.stages, copies))
        return Allocation(tuple(copies), cost, math.fsum(own[count - 1] for own, count in zip(self._losses, copies)))

    @cached_property
    def descent(self) -> list[Allocation]:
        """Each step adds the copy with the greatest relative gain in reliability for its cost."""

        def offer(stage: int, count: int) -> list[tuple[float, int]]:
            own = self._losses[stage][count - 1 : count + 1]
            return [(-math.expm1(own[0] - own[1]) / float(self.stages[stage].cost), stage)] if len(own) > 1 else []

        copies = [1] * len(self.stages)
        steps, offers = [self._allocation(copies)], sorted(o for stage in range(len(copies)) for o in offer(stage, 1))
        while offers and steps[-1].loss > self._most_loss:
            progress.report("steepest descent", len(steps))
            stage = heapq.heappop(offers)[1]
            cost = steps[-1].cost + self.stages[stage].cost
            if self.budget is not None and cost > self.budget:
                break
            copies[stage] += 1
            steps.append(Allocation(tuple(copies), cost, math.fsum(own[n - 1] for own, n in zip(self._losses, copies))))
            for following in offer(stage, copies[stage]):
                heapq.heappush(offers, following)
        return steps

    def exact(self) -> Allocation:
        steps = self.descent
        known = steps[-1]
        cost, loss = (known.cost, self._most_loss) if self.budget is None else (self.budget, known.loss)
        price = (steps[-2].loss - known.loss) / float(known.cost - steps[-2].cost) if len(steps) > 1 else 0.0
        copies, losses = self._undominated(cost, price, loss)
        row = -1 if self.budget is not None else int(np.argmax(losses <= self._most_loss))
        return self._allocation(copies[row].tolist())

    def front(self, most_cost: Number) -> list[Allocation]:
        """Every allocation that no other beats in both cost and reliability."""
        return [self._allocation(row) for row in self._undominated(most_cost, 0.0, math.inf)[0].tolist()]

    def _undominated(self, most_cost: Number, price: float, most_loss: float) -> tuple[np.ndarray, np.ndarray]:
        """Dynamic programming over undominated (cost, loss) pairs (Kettelle, 1962), from the cheapest up.

        At any ``price`` of loss for cost, each choice falls short of its stage's best by some regret, and
        an allocation within both limits has little regret in all. That prunes most pairs.
        """
        scale = math.lcm(*(Fraction(stage.cost).denominator for stage in self.stages))
        spare = math.floor((most_cost - sum(stage.cost for stage in self.stages)) * scale)
        kind = np.int64 if max(spare, *(stage.cost * scale for stage in self.stages)) < 2**61 else object
        options = [own[: 1 + spare // int(stage.cost * scale)] for own, stage in zip(self._losses, self.stages)]
        priced = [own + price * float(stage.cost) * np.arange(len(own)) for own, stage in zip(options, self.stages)]
        room = (most_loss + price * (spare / scale)) * (1 + 1e-9) - sum(own.min() for own in priced)
        costs, losses, regrets, trail = np.zeros(1, dtype=kind), np.zeros(1), np.zeros(1), []
        for index, (stage, own, values) in enumerate(zip(self.stages, options, priced)):
            progress.report("allocating", index, len(options))
            extras, price_of_one = np.flatnonzero(values - values.min() <= room), int(stage.cost * scale)
            fits = [
                np.flatnonzero(
                    (costs <= spare - int(k) * price_of_one) & (regrets + (values[k] - values.min()) <= room)
                )
                for k in extras
            ]
            earlier, extra = np.concatenate(fits), np.repeat(extras, [len(rows) for rows in fits])
            costs, losses = costs[earlier] + extra.astype(kind) * price_of_one, losses[earlier] + own[extra]
            order = np.argsort(costs, kind="stable")
            order = order[losses[order] < np.minimum.accumulate(np.concatenate([[np.inf], losses[order][:-1]]))]
            order = order[np.append(costs[order][1:] != costs[order][:-1], True)]
            if len(order) > MAX_FRONT:
                raise LimitError(f"the front passes the limit of {MAX_FRONT:,} allocations", hint="round the costs")
            costs, losses, regrets = (
                costs[order],
                losses[order],
                (regrets[earlier] + (values[extra] - values.min()))[order],
            )
            trail.append((earlier[order].astype(np.int32), extra[order].astype(np.int16)))
        rows, columns = np.arange(len(costs)), []
        for earlier, extra in reversed(trail):
            columns.append(extra[rows] + 1)
            rows = earlier[rows]
        return np.column_stack(columns[::-1]), losses


@dataclass(frozen=True)
class AllocationOutcome:
    problem: AllocationProblem
    best: Allocation
    steps: list[Allocation]  # of steepest descent
    by_descent: bool
    front: list[Allocation] | None

    @property
    def chosen(self) -> Allocation:
        return self.steps[-1] if self.by_descent else self.best


def allocate_copies(problem: AllocationProblem, *, by_descent: bool, with_front: bool) -> AllocationOutcome:
    found = AllocationOutcome(problem, problem.exact(), problem.descent, by_descent, None)
    return replace(found, front=problem.front(max(found.chosen.cost, problem.budget or 0))) if with_front else found
