"""How many spare modules a processor array needs, so that they cover those out of service at the end of a mission.

The model ``example:array-module`` gives the unavailability of one module. Modules are independent, so the number that
are out of service is binomial, and the spares are its quantile at the confidence.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from markovrel.analysis.asking.questions import questions_for
from markovrel.analysis.instance import instance_of_text
from markovrel.analysis.planning.planner import answers_to
from markovrel.expressions.expr import Number
from markovrel.model.questions.answer import Answer, Options
from markovrel.support.diagnostics import InputError
from markovrel.support.files import read_source


@dataclass(frozen=True)
class Pool:
    reconfigurations: int
    answer: Answer  # the chance that one module is out of service at the end
    spares: int


def _covering(modules: int, chance: float, risk: float) -> int:
    """Return the fewest spares that run short with at most this risk. The upper tail keeps a risk of 1e-17."""
    from scipy.stats import binom

    return bisect.bisect_left(range(modules), True, key=lambda spares: binom.sf(spares, modules, chance) <= risk)


def spare_pools(
    modules: int, rates: Sequence[Number], time: Number, counts: Sequence[int], confidence: Number
) -> list[Pool]:
    """Return a pool for each count of reconfigurations. ``rates`` are those of failure, glitch and recovery."""
    if modules < 1 or min(counts) < 0 or min(rates) < 0 or not 0 < time < math.inf:
        raise InputError("the number of modules and the time must be above 0, and no rate or count may be negative")
    if not 0 < confidence < 1:
        raise InputError("the confidence must lie between 0 and 1")
    module = instance_of_text("the module", read_source("example:array-module")[0].text)
    pools = []
    for count in counts:
        instance = module.with_values(dict(zip(["λ0", "λc", "μc", "τ"], [*rates, Fraction(time) / (count + 1)])))
        [answer] = answers_to(instance, questions_for(instance, ["unavailability"], [time]), Options())
        pools.append(Pool(count, answer, _covering(modules, answer.values[0], float(1 - confidence))))
    return pools
