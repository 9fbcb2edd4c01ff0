"""Which part matters: the importance measures of Birnbaum and of Fussell and Vesely, and the risk worths.

Q1 and Q0 are the chances that the system is down, given that a part is down or up. Where their difference would lose
digits, it comes from the states in which the part is critical.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from markovrel.analysis.instance import Instance
from markovrel.analysis.measuring.rounding import to_answer
from markovrel.analysis.modular.bounds import inseparable, of_modules
from markovrel.analysis.modular.combination import Combination
from markovrel.analysis.modular.probing import (
    Stretch,
    Timing,
    fallible_parts,
    in_rounds,
    partition_for,
    refuse_inexact_methods,
    with_free_switches,
)
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.planner import answers_to
from markovrel.analysis.planning.strategies import CONDITIONED_DIAGRAM, IMPORTANCE, JOINT_PROBABILITIES
from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, FALSE, TRUE, Expr, node, postorder
from markovrel.expressions.operations import STATE
from markovrel.model.questions.answer import Answer, Options, Provenance
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.model.questions.observables import InStates
from markovrel.model.questions.query import AbsorbingSets, Over, Query, Question, Read, Time
from markovrel.model.system import Part
from markovrel.solvers.decision_diagrams.diagram import Crossing
from markovrel.statespace.reduction.modules import MIXED, Partition
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, LimitError
from markovrel.support.options import command

IMPORTANCE_RTOL = 1e-7
_PURPOSE = "importance"
_MOST_LOST = 1e-9  # the relative error up to which Q0 is simply taken from Q1
_MOST_PAIRS = 5_000_000  # nodes that the critical states may take
_MEASURES = ("probability", "birnbaum", "criticality", "raw", "rrw")


@dataclass(frozen=True)
class Importance:
    answer: Answer
    parts: dict[str, dict[str, Estimate]]


def _reads_state(expr: Expr) -> bool:
    return bool(expr.uses & STATE)


def _sealed(partition: Partition, down: Expr, conditions: Sequence[Expr]) -> list[Expr]:
    """The conditions over several modules, of which the down set reads nothing else."""

    def uses(root: Expr) -> Counter[Expr | int]:
        pieces = postorder([root], _reads_state)
        found = Counter[Expr | int](arg for piece in pieces for arg in piece.args if _reads_state(arg))
        return found + Counter(partition.of_slot[piece.value.slot] for piece in pieces if piece.op == "var")

    wide = [own for own in conditions if partition.owner(own) == MIXED]
    everywhere = uses(down) if wide else Counter()

    def is_sealed(condition: Expr) -> bool:
        if condition is not down and condition not in everywhere:
            return not any(module in everywhere for module in partition.modules_in([condition]))
        return all(everywhere[key] == count for key, count in uses(condition).items())

    return list(filter(is_sealed, wide))


def _product(a: Estimate, b: Estimate) -> Estimate:
    assert a.error is not None and b.error is not None
    return Estimate(a.value * b.value, a.error * (abs(b.value) + b.error) + abs(a.value) * b.error)


def _ratio(a: Estimate, b: Estimate) -> Estimate:
    found = a / b
    return Estimate(np.where((a.value == 0) & (b.value == 0), np.nan, found.value), found.error)


class _Conditioning:
    """Conditions the down set on each of some parts, in one pass over one diagram.

    A part within one module divides that module's classes. A sealed part over several modules gets two switches, which
    force it down and up. For any other, the four joint events are nodes of the diagram.
    """

    def __init__(self, instance: Instance, down: Expr, conditions: Sequence[Expr]) -> None:
        sealed = _sealed(partition_for(instance, instance.decomposition), down, conditions)
        decomposition, switches = with_free_switches(instance, 2 * len(sealed))
        partition, self._conditions = partition_for(instance, decomposition), conditions
        self._switches = dict(zip(sealed, zip(switches[::2], switches[1::2])))
        self._down = self._switched(down) if sealed else down
        self._joint = {
            own: [node("and", a, b) for a in (down, node("not", down)) for b in (own, node("not", own))]
            for own in conditions
            if partition.owner(own) == MIXED and own not in self._switches
        }
        roots = [self._down, *conditions, *switches, *(event for own in self._joint.values() for event in own)]
        self.modules = modules = Combination(decomposition, instance.valuation, partition, roots)
        atoms = [own for own in (*conditions, *switches) if partition.owner(own) != MIXED]
        self._classes = {
            own: (place, np.array(truths)) for own in atoms for place, truths in [modules.atom_values(own)]
        }
        self._root = modules.nodes[self._down]
        self._crossing: Crossing | None = None
        self._has_tried_crossing = False

    def _switched(self, down: Expr) -> Expr:
        done: dict[Expr, Expr] = {}
        for expr in postorder([down], _reads_state):
            own = node(expr.op, *(done.get(arg, arg) for arg in expr.args), value=expr.value)
            if expr in self._switches:
                forced_down, forced_up = self._switches[expr]
                own = node("and", node("not", forced_up), node("or", forced_down, own))
            done[expr] = own
        return done[down]

    def _sums(self, chances: list[np.ndarray]) -> np.ndarray:
        """Q and 1 − Q. Then for each part: its probability, weights w1 and w0, w1·Q1, w0·Q0, and the gains and the
        losses of w1·w0·(Q1 − Q0)."""
        modules, diagram = self.modules, self.modules.diagram
        values = diagram.probabilities(chances)
        given = diagram.given_each_value(self._root, chances, values)
        critical = self._crossing.critical(chances) if self._crossing else None
        zero, one = values[:2]

        def within_module(condition: Expr) -> list[np.ndarray]:
            place, is_down = self._classes[condition]
            # A single class needs no weight, and so serves even while its probability is 0.
            failed, working = (chances[place][own] if own.sum() != 1 else one[None] for own in (is_down, ~is_down))
            w1, w0 = failed.sum(axis=0), working.sum(axis=0)
            q1, q0 = (failed * given[place][is_down]).sum(axis=0), (working * given[place][~is_down]).sum(axis=0)
            if critical is None or place not in critical:
                return [w1, w0, q1, q0, *((q1 * w0, q0 * w1) if critical is None else (zero, zero))]
            pairs, moves = working[:, None] * failed[None], (critical[place], critical[place].swapaxes(0, 1))
            return [w1, w0, q1, q0, *((own[~is_down][:, is_down] * pairs).sum(axis=(0, 1)) for own in moves)]

        rows = [values[self._root], values[self._root ^ 1]]
        for condition in self._conditions:
            rows.append(values[modules.nodes[condition]])
            if condition in self._switches:
                raised, lowered = map(within_module, self._switches[condition])
                rows += [one, one, raised[2], lowered[2], raised[4] + lowered[5], raised[5] + lowered[4]]
            elif condition in self._joint:
                both, system, part, neither = (values[modules.nodes[event]] for event in self._joint[condition])
                rows += [both + part, system + neither, both, system, both * neither, system * part]
            else:
                rows += within_module(condition)
        return np.array(rows)

    def at(self, tables: list[np.ndarray]) -> Estimate:
        """Q and 1 − Q; and in blocks p, Q1, Q0, and the positive and negative parts of Q1 − Q0 and of Q − Q0."""
        for pair in self._switches.values():
            for place, is_on in map(self._classes.__getitem__, pair):
                tables[place] = np.ones_like(tables[place]) * ~is_on[:, None]
        size = 2 * max(self.modules.diagram.size, self._crossing.size if self._crossing else 0)
        sums = self.modules.evaluated(tables, self._sums, size + 7 * len(self._conditions))
        p, w1, w0, q1, q0, gains, losses = (sums[:, 2 + k :: 7] for k in range(7))
        birnbaum = _ratio(gains - losses, _product(w1, w0))
        if not self._has_tried_crossing and (birnbaum.error > _MOST_LOST * abs(birnbaum.value)).any():
            self._has_tried_crossing, root = True, self._root
            with suppress(LimitError):  # then the difference stands, and its error shows what it lost
                self._crossing = Crossing(self.modules.diagram, [root ^ 1], [root], may_overlap=False, most=_MOST_PAIRS)
                return self.at(tables)
        excess = _product(p, birnbaum)
        excess = Estimate(*(np.where(p.value == 0, 0, own) for own in excess))
        blocks = [sums[:, :2], p, _ratio(q1, w1), _ratio(q0, w0)]
        for value, error in (birnbaum, excess):
            blocks += [Estimate(np.maximum(own, 0), np.where(own < -error, 0, error)) for own in (value, -value)]
        return Estimate(*map(np.hstack, zip(*blocks)))


def _check_measure(instance: Instance, query: Query, timing: Timing) -> None:
    hint = "ask for unavailability, or for its mean"
    if query.complement is not None and query.subject is DOWN:
        if isinstance(query.observable, InStates):
            return
        if query.absorbing_sets == AbsorbingSets(DOWN):
            [down, *others] = timing.downs
            if others:
                raise InputError(f"importance for {query.name} needs one down set in all phases", hint=hint)
            partition = partition_for(instance, instance.decomposition)
            modules = Combination(instance.decomposition, instance.valuation, partition, [down])
            if modules.causes(modules.crossing([modules.nodes[down]], [modules.nodes[down] ^ 1])):
                message = f"importance for {query.name} needs a system that stays down, and this one can come up again"
                raise InputError(message, hint=hint)
            return
    raise InputError(
        f"importance is not defined for {query.name}",
        hint="it takes unavailability, its mean, and unreliability where nothing is repaired",
    )


def _stretch_sums(instance: Instance, timing: Timing, stretch: Stretch, conditions: Sequence[Expr]) -> Estimate:
    """One row for each block of ``_Conditioning.at``, after those of Q and 1 − Q; one column for each part."""
    tables = np.zeros((2, 9, len(conditions)), dtype=Wide)
    rounds = in_rounds(partition_for(instance, instance.decomposition), conditions)
    for done, batch in enumerate(rounds):
        progress.report("coupled parts", done, len(rounds))
        conditioning = _Conditioning(instance, stretch.down, [conditions[i] for i in batch])
        with np.errstate(invalid="ignore"):
            found = timing.read(conditioning.modules, stretch, conditioning.at)[0]
        for table, row in zip(tables, found):
            table[:2], table[2:, batch] = row[:2, None], row[2:].reshape(7, -1)
    return Estimate(*tables)


def _sums_by_one_chain(instance: Instance, down: Expr, parts: Sequence[Part], options: Options) -> Estimate:
    """As ``_stretch_sums``, in the long run under rates that change with t. Each entry is the mean of a condition."""
    partition, columns = partition_for(instance, instance.decomposition), []
    for part in parts:
        own = part.down or FALSE
        yes, no = (substitute([down], {own: truth})[0] for truth in (TRUE, FALSE))
        if set(partition.modules_in([own])) & set(partition.modules_in([yes, no])):
            raise inseparable(f"the long run of the coupled part '{part.name}' under rates that change with t")
        gain, loss = apply("and", yes, apply("not", no)), apply("and", no, apply("not", yes))
        columns.append(
            [down, apply("not", down), own, yes, no, gain, loss, apply("and", own, gain), apply("and", own, loss)]
        )
    conditions = list(dict.fromkeys(own for column in columns for own in column))
    asked = [Question(Read("", InStates(own), Over.MEAN), [math.inf]) for own in conditions]
    found = dict(zip(conditions, answers_to(instance, asked, options)))
    pairs = np.array([[(found[own].values[0], found[own].errors[0]) for own in column] for column in columns], Wide)
    return Estimate(*pairs.T)


def importance_of(instance: Instance, query: Query, time: Time, options: Options) -> Importance:
    """For a measure of success, such as availability, Q is its complement."""
    refuse_inexact_methods(options, _PURPOSE)
    parts, timing = fallible_parts(instance.system, _PURPOSE), Timing(instance, query.over, time, options)
    conditions = [part.down for part in parts if part.down is not None]
    _check_measure(instance, query, timing)

    def by_diagram() -> list[Estimate]:
        return [_stretch_sums(instance, timing, stretch, conditions) for stretch in timing.stretches]

    def by_joint_probabilities() -> list[Estimate]:
        timing.provenances[Provenance("one chain")] = None
        return [_sums_by_one_chain(instance, timing.stretches[-1].down, parts, options)]

    is_endless_ageing = instance.system.ages and time == math.inf and query.over == Over.MEAN
    runs = {JOINT_PROBABILITIES: by_joint_probabilities} if is_endless_ageing else {CONDITIONED_DIAGRAM: by_diagram}
    failure, hint = "the importance for {} cannot be found", f"{command('sensitivity')} ranks the parameters"
    first, *others = first_for_one(IMPORTANCE, runs, instance.system, Question(query, [time]), failure, hint)
    with np.errstate(invalid="ignore"):
        total = sum(others, first)
        q, rest, p, q1, q0, *signed = (total[k] for k in range(9))
        birnbaum, excess = signed[0] - signed[1], signed[2] - signed[3]
        found = [p, birnbaum, _ratio(excess, q), _ratio(q1, q), _ratio(q, q0)]
    value, complement = (rest, q) if query.is_benefit else (q, rest)
    answer = to_answer(query, [time], value[:1], complement[:1], [of_modules(timing.provenances)], IMPORTANCE_RTOL)
    rows = zip(*(map(Estimate, *own) for own in found))
    return Importance(answer, {part.name: dict(zip(_MEASURES, row)) for part, row in zip(parts, rows)})
