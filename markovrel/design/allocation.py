"""Redundancy allocation: how many copies each stage of a series system should get.

The aim is the greatest reliability within a budget, or the least cost that meets a target. There are two methods:

- Steepest descent (marginal analysis) adds one copy at a time. It is quick, and may miss the optimum.
- Dynamic programming over undominated allocations (Kettelle, 1962) finds the optimum, and the Pareto front.

Costs are exact fractions. Reliabilities are floats, held as *losses*: a stage's loss is −ln of its reliability.
The losses of stages in series add, and keep an unreliability of 1e-22 intact.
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

# A loss may pass the target's by this factor, so that rounding does not decide whether 1 − 0.1² meets 0.99.
_SLACK = 1 + 1e-12
# A smaller loss is near the underflow of a float, and counts as none.
NEGLIGIBLE_LOSS = 1e-300
# At this loss the reliability, exp(−loss), is the smallest positive float.
_CERTAIN_FAILURE_LOSS = 745
# The bound that prunes allocations is widened by this empirical factor, so that rounding cannot prune the optimum.
_PRUNING_MARGIN = 1 + 1e-9
# Whole costs below this can be added in 64 bits. Larger ones are held as Python's integers.
_INT64_COSTS = 2**61


@dataclass(frozen=True)
class Allocation:
    """A number of copies for each stage, with the cost and the loss of the whole system."""

    copies: tuple[int, ...]
    cost: Number
    loss: float

    @property
    def unreliability(self) -> float:
        return -math.expm1(-self.loss)


def _loss_of(reliability: Number) -> float:
    """Return −ln of a reliability, without cancellation near 1."""
    return -math.log1p(-float(1 - reliability)) if reliability > 0.5 else -math.log(reliability)


def _losses(stage: Stage, time: Number | None) -> np.ndarray:
    """Return a stage's loss with one copy, two, and so on, until more copies make no difference."""
    from scipy.special import gammainc, gammaln

    if stage.reliability is None and time is None:
        raise InputError("stages with a rate need a time", hint=f"add one, as in {flag('-t', '1000')}")
    hazard = _loss_of(stage.reliability) if stage.reliability is not None else float((stage.rate or 0) * (time or 0))
    copies = np.arange(1, min(stage.most or MAX_COPIES, MAX_COPIES) + 1)
    with np.errstate(all="ignore"):
        if stage.is_cold:
            # In cold standby the failures are a Poisson process, and the stage works while fewer than `copies` occur.
            log_poisson = (copies - 1) * np.log(hazard) - hazard - gammaln(copies)
            unreliability = gammainc(copies, hazard)
            log_reliability = np.logaddexp.accumulate(log_poisson)
        else:
            log_one_failed = np.log(-np.expm1(-hazard)) if hazard < 1 else np.log1p(-np.exp(-hazard))
            log_all_failed = copies * log_one_failed
            unreliability = np.exp(log_all_failed)
            log_reliability = np.log(-np.expm1(log_all_failed))
        losses = np.where(unreliability < 0.5, -np.log1p(-unreliability), -log_reliability)
    if not losses[-1] < _CERTAIN_FAILURE_LOSS:
        raise NoAnswer(f"the stage '{stage.name}' is all but sure to fail: its rate times the time is {hazard:.3g}")
    return losses[: 1 + np.count_nonzero(losses > NEGLIGIBLE_LOSS / 1e5)]


class AllocationProblem:
    """The search for the best reliability within ``budget``, or for the least cost of the reliability ``target``."""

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
        self.stages = stages
        self.budget = budget
        self._losses = [_losses(stage, time) for stage in stages]
        self._most_loss = 0.0 if target is None else _loss_of(target) * _SLACK
        least = self._allocation([1] * len(stages))
        best = self._allocation([len(losses) for losses in self._losses])
        if budget is not None and budget < least.cost:
            raise NoAnswer(f"the budget {show(budget)} is too small: one copy of every stage costs {show(least.cost)}")
        if target is not None and best.loss > self._most_loss:
            hint = f"with every stage at its most copies, the unreliability is {best.unreliability:.6g}"
            raise NoAnswer(f"the target {show(target, 17)} is out of reach", hint=hint)

    def _allocation(self, copies: Sequence[int]) -> Allocation:
        cost = sum(stage.cost * count for stage, count in zip(self.stages, copies))
        return Allocation(tuple(copies), cost, self._total_loss(copies))

    def _total_loss(self, copies: Sequence[int]) -> float:
        return math.fsum(losses[count - 1] for losses, count in zip(self._losses, copies))

    @cached_property
    def descent(self) -> list[Allocation]:
        """The steps of steepest descent. Each adds the copy with the greatest relative gain for its cost."""

        def offer(stage: int, count: int) -> list[tuple[float, int]]:
            """Return the heap's entry for one more copy of a stage, or no entry if it can have no more."""
            losses = self._losses[stage]
            if count >= len(losses):
                return []
            gain = math.expm1(losses[count - 1] - losses[count])
            return [(-gain / float(self.stages[stage].cost), stage)]

        copies = [1] * len(self.stages)
        steps = [self._allocation(copies)]
        offers = sorted(entry for stage in range(len(copies)) for entry in offer(stage, 1))
        while offers and steps[-1].loss > self._most_loss:
            progress.report("steepest descent", len(steps))
            stage = heapq.heappop(offers)[1]
            cost = steps[-1].cost + self.stages[stage].cost
            if self.budget is not None and cost > self.budget:
                break
            copies[stage] += 1
            steps.append(Allocation(tuple(copies), cost, self._total_loss(copies)))
            for following in offer(stage, copies[stage]):
                heapq.heappush(offers, following)
        return steps

    def exact(self) -> Allocation:
        """Return the optimal allocation. The result of steepest descent bounds the search for it."""
        steps = self.descent
        greedy = steps[-1]
        price = 0.0
        if len(steps) > 1:
            price = (steps[-2].loss - greedy.loss) / float(greedy.cost - steps[-2].cost)
        if self.budget is None:
            copies, losses = self._undominated(greedy.cost, price, self._most_loss)
        else:
            copies, losses = self._undominated(self.budget, price, greedy.loss)
        row = -1 if self.budget is not None else int(np.argmax(losses <= self._most_loss))
        return self._allocation(copies[row].tolist())

    def front(self, most_cost: Number) -> list[Allocation]:
        """Return the Pareto front: every allocation up to a cost that no other beats in both cost and reliability."""
        return [self._allocation(row) for row in self._undominated(most_cost, 0.0, math.inf)[0].tolist()]

    def _undominated(self, most_cost: Number, price: float, most_loss: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the copies and the losses of the undominated allocations within both limits, cheapest first.

        The stages are added one at a time, and only the undominated (cost, loss) pairs are kept after each.
        ``price`` is a Lagrange multiplier, which turns cost into loss. The *regret* of a choice is how far its
        loss + price·cost lies above the least of its stage. The regrets of an allocation within both limits have
        a bounded sum, which prunes most pairs.
        """
        # Costs are scaled to whole numbers, and count only the copies beyond the first.
        scale = math.lcm(*(Fraction(stage.cost).denominator for stage in self.stages))
        unit_costs = [int(stage.cost * scale) for stage in self.stages]
        spare_budget = math.floor((most_cost - sum(stage.cost for stage in self.stages)) * scale)
        cost_type = np.int64 if max(spare_budget, *unit_costs) < _INT64_COSTS else object
        affordable = [losses[: 1 + spare_budget // cost] for losses, cost in zip(self._losses, unit_costs)]
        lagrangians = [
            losses + price * float(stage.cost) * np.arange(len(losses))
            for losses, stage in zip(affordable, self.stages)
        ]
        most_lagrangian = (most_loss + price * (spare_budget / scale)) * _PRUNING_MARGIN
        most_regret = most_lagrangian - sum(lagrangian.min() for lagrangian in lagrangians)

        costs = np.zeros(1, dtype=cost_type)
        losses = np.zeros(1)
        regrets = np.zeros(1)
        trail = []
        for index, (unit_cost, stage_losses, lagrangian) in enumerate(zip(unit_costs, affordable, lagrangians)):
            progress.report("allocating", index, len(affordable))
            stage_regrets = lagrangian - lagrangian.min()
            extras = np.flatnonzero(stage_regrets <= most_regret)
            extendable = [
                np.flatnonzero(
                    (costs <= spare_budget - int(k) * unit_cost) & (regrets + stage_regrets[k] <= most_regret)
                )
                for k in extras
            ]
            # Each candidate is an allocation of the earlier stages, with a number of extra copies of this one.
            earlier = np.concatenate(extendable)
            extra = np.repeat(extras, [len(rows) for rows in extendable])
            costs = costs[earlier] + extra.astype(cost_type) * unit_cost
            losses = losses[earlier] + stage_losses[extra]
            kept = _pareto_rows(costs, losses)
            if len(kept) > MAX_FRONT:
                raise LimitError(f"the front passes the limit of {MAX_FRONT:,} allocations", hint="round the costs")
            costs = costs[kept]
            losses = losses[kept]
            regrets = (regrets[earlier] + stage_regrets[extra])[kept]
            trail.append((earlier[kept].astype(np.int32), extra[kept].astype(np.int16)))
        return _backtrack(trail, len(costs)), losses


def _pareto_rows(costs: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Return the indices of the undominated (cost, loss) pairs, cheapest first."""
    order = np.argsort(costs, kind="stable")
    best_before = np.minimum.accumulate(np.concatenate([[np.inf], losses[order][:-1]]))
    order = order[losses[order] < best_before]
    is_last_of_its_cost = np.append(costs[order][1:] != costs[order][:-1], True)
    return order[is_last_of_its_cost]


def _backtrack(trail: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """Return the copies of each final allocation, from each stage's back pointers and extra copies."""
    rows = np.arange(count)
    columns = []
    for earlier, extra in reversed(trail):
        columns.append(extra[rows] + 1)
        rows = earlier[rows]
    return np.column_stack(columns[::-1])


@dataclass(frozen=True)
class AllocationOutcome:
    """The results of both methods, and which of them the user asked for."""

    problem: AllocationProblem
    best: Allocation
    steps: list[Allocation]  # of steepest descent
    by_descent: bool
    front: list[Allocation] | None

    @property
    def chosen(self) -> Allocation:
        return self.steps[-1] if self.by_descent else self.best


def allocate_copies(problem: AllocationProblem, *, by_descent: bool, with_front: bool) -> AllocationOutcome:
    """Solve a problem by both methods, and add its Pareto front if that is asked for."""
    outcome = AllocationOutcome(problem, problem.exact(), problem.descent, by_descent, None)
    if not with_front:
        return outcome
    return replace(outcome, front=problem.front(max(outcome.chosen.cost, problem.budget or 0)))
