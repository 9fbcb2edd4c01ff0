"""Answers to queries: in doubles first, and in balls where a proof is asked for or doubles fall short."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovrel.analysis.chain_analysis import Asked, MeasureValue, quantities
from markovrel.analysis.compound import compound_answer
from markovrel.analysis.methods import METHODS, SMALL
from markovrel.analysis.mission_time import mission_time
from markovrel.analysis.rounding import NEGLIGIBLE, patched, to_answer
from markovrel.expressions.arithmetic import precision
from markovrel.model.answer import Answer, Method, Options
from markovrel.model.chain import Chain
from markovrel.model.query import Quantity, Query, Time
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import absorbing_chain
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, NoAnswer, suggest
from markovrel.support.limits import MAX_CERTIFIED_STATES

_PRECISIONS = (192, 512, 1280, 3200, 8000, 20_000)
_RESCUE_WORK = 4e7  # states cubed, times the number of values: about a minute
_LOGARITHM_WORK = 3e6


def default_rtol(chain: Chain) -> float:
    return 1e-7 if chain.system.ages else 1e-10 if chain.size <= 1000 else 1e-8


def solve(chain: Chain, valuation: Valuation, asked: Sequence[Asked], options: Options) -> list[list[Answer]]:
    """For each query its Answer; for the probabilities of all states, one for each."""
    method = options.method.lower().replace("isation", "ization")
    if method not in METHODS:
        raise InputError(
            f"unknown method '{method}'", hint=suggest(method, METHODS) or f"use one of {', '.join(METHODS)}"
        )
    if options.rtol is not None and not 0 < options.rtol < 1:
        raise InputError(f"the relative accuracy must lie between 0 and 1, and {options.rtol:g} does not")
    options = Options(options.rtol or default_rtol(chain), Method.BALLS if options.certify else method, options.certify)
    direct = [item for item in asked if item[0].level is None and item[0].formula is None]
    found = iter(
        _in_balls(chain, valuation, direct, options)
        if options.method == Method.BALLS
        else _in_doubles(chain, valuation, direct, options)
    )

    def solve_one(item: Asked) -> Answer:
        return solve(chain, valuation, [item], options)[0][0]

    def answers_to(query: Query, times: Sequence[Time]) -> list[Answer]:
        if query.formula is not None:
            operands = [solve_one((part, times if part.time is None else [part.time])) for part in query.operands]
            return [compound_answer(query, times, operands, valuation, options)]
        return next(found) if query.level is None else [mission_time(query, solve_one, options)]

    return [answers_to(*item) for item in asked]


def _answers(chain: Chain, item: Asked, quantity: MeasureValue, options: Options) -> list[Answer]:
    query, times = item
    names = (
        [f"probability:{name}" for name in chain.names]
        if query.observable.kind == Quantity.EACH_STATE
        else [query.name]
    )
    complement = quantity.complement and quantity.complement[:, 0]
    return [
        to_answer(
            replace(query, name=name),
            times,
            quantity.value[:, i],
            complement,
            quantity.methods,
            options.rtol or 0,
            options.certify,
        )
        for i, name in enumerate(names)
    ]


def _in_doubles(chain: Chain, valuation: Valuation, asked: Sequence[Asked], options: Options) -> list[list[Answer]]:
    found = quantities(chain, valuation, asked, options.rtol or 0, options.method)
    answers = [_answers(chain, item, quantity, options) for item, quantity in zip(asked, found)]
    if options.method != Method.AUTO or chain.system.ages:
        return answers
    return [_rescued(chain, valuation, item, group, options) for item, group in zip(asked, answers)]


def _is_vague(answer: Answer) -> np.ndarray:
    """Where only a bound is known of a very small value."""
    is_small = (np.abs(answer.values) < NEGLIGIBLE) & (answer.errors > answer.rtol * np.abs(answer.values))
    return is_small & ~(answer.log10_errors <= answer.rtol)


def _rescued(chain: Chain, valuation: Valuation, item: Asked, answers: list[Answer], options: Options) -> list[Answer]:
    missed = np.any([~answer.reached for answer in answers], axis=0)
    vague = missed | np.any([_is_vague(answer) for answer in answers], axis=0)
    if not vague.any():
        return answers
    query, times = item
    absorbing = absorbing_chain(chain, query.absorbing_sets, valuation)
    is_thin = len(absorbing.regimes[0].rates) < 4 * absorbing.size and all(time == math.inf for time in times)
    work = absorbing.size ** (2 if is_thin and absorbing.is_homogeneous else 3) + 2000
    rows = np.flatnonzero(vague if work * vague.sum() <= _LOGARITHM_WORK else missed)
    if not len(rows) or work * len(rows) > _RESCUE_WORK:
        return answers
    try:
        [better] = _in_balls(chain, valuation, [(query, [times[row] for row in rows.tolist()])], options)
    except (InputError, NoAnswer):
        return answers
    return [
        patched(old, rows, new) if new.reached.sum() >= old.reached[rows].sum() else old
        for old, new in zip(answers, better)
    ]


def check_certifiable(chain: Chain, valuation: Valuation, asked: Sequence[Asked]) -> None:
    if chain.system.ages:
        raise InputError("a model whose rates depend on t cannot be certified")
    for query, times in asked:
        absorbing = absorbing_chain(chain, query.absorbing_sets, valuation)
        by_elimination = absorbing.is_homogeneous and all(time == math.inf for time in times)
        limit = SMALL - 2 if by_elimination else MAX_CERTIFIED_STATES
        if len(absorbing.origin) > limit:
            raise InputError(
                f"certified {'long-run' if by_elimination else 'transient'} answers have a limit of {limit:,} states, "
                f"and this chain has {len(absorbing.origin):,}",
                hint="without --certify, the answer still comes with an error estimate",
            )


def _in_balls(chain: Chain, valuation: Valuation, asked: Sequence[Asked], options: Options) -> list[list[Answer]]:
    """Raise the precision until every ball is as narrow as a double."""
    check_certifiable(chain, valuation, asked)
    sharp = replace(options, rtol=4e-16)
    for step, bits in enumerate(_PRECISIONS):
        progress.report("ball arithmetic", step)
        with precision(bits):
            found = quantities(chain, valuation, asked, 0, Method.BALLS)
            trial = [
                answer for item, quantity in zip(asked, found) for answer in _answers(chain, item, quantity, sharp)
            ]
            is_sharp = all(answer.reached.all() and not _is_vague(replace(answer, rtol=1e-9)).any() for answer in trial)
            is_readable = not any(
                (answer.complement_errors > 1e-6 * answer.complements + 1e-300).any() for answer in trial
            )
            if (is_sharp and is_readable) or bits == _PRECISIONS[-1] or bits * chain.size**2 > 6e7:
                return [_answers(chain, item, quantity, options) for item, quantity in zip(asked, found)]
    raise AssertionError
