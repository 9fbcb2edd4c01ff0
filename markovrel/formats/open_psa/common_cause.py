"""Parametric models of common-cause failure (CCF): beta factor, multiple Greek letters (MGL), alpha and phi factor.

Each gives Q_k/Q: the probability of an event that fails one given set of k members, over a member's total probability
Q. The formulas are those of NUREG/CR-5485, with the alpha factors of tests that are not staggered. For n members:

    beta factor    1 − β for k = 1, and β for k = n
    MGL            ρ_2 ··· ρ_k · (1 − ρ_(k+1)) / C(n − 1, k − 1)
    alpha factor   k·α_k / Σ j·α_j / C(n − 1, k − 1)

The phi factors are Open-PSA's own, and give Q_k/Q directly.
"""

import math
from collections.abc import Mapping

from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.elements import XmlElement
from markovrel.formats.open_psa.formulas import filled, folded_by, written_number

_MODELS = ("beta-factor", "MGL", "alpha-factor", "phi-factor")


def factors_of(group: XmlElement, size: int) -> dict[int, XmlElement]:
    """Return the expression of each factor of a group with ``size`` members, by its level."""
    if (model := group.get("model")) not in _MODELS:
        group.refuse(f"the common-cause model '{model}' is not supported", f"use one of {', '.join(_MODELS)}")
    listed = [
        element for child in group.children for element in (child.children if child.tag == "factors" else [child])
    ]
    first = {"beta-factor": size, "MGL": 2, "alpha-factor": 1, "phi-factor": 1}[model]
    factors: dict[int, XmlElement] = {}
    level = first - 1
    for factor in (element for element in listed if element.tag not in ("members", "distribution")):
        if factor.tag != "factor":
            factor.refuse(f"<factor> belongs here, not <{factor.tag}>")
        level = factor.whole_number("level") if "level" in factor.attributes else level + 1
        level = size if model == "beta-factor" and level == 2 else level  # β is the second Greek letter
        if level in factors or not first <= level <= size:
            wanted = f"the levels {first} to {size}" if first < size else f"the level {size}"
            factor.refuse(f"this group has no room for a factor of level {level}", f"it takes {wanted}, once")
        factors[level] = factor.expect(1, 1)[0]
    if missing := [level for level in range(first, max(factors, default=first) + 1) if level not in factors]:
        group.refuse(f"this group lacks the factor of level {missing[0]}")
    return dict(sorted(factors.items()))


def factor_name(group: XmlElement, level: int) -> str:
    names = {"beta-factor": "β", "MGL": f"ρ{level}", "alpha-factor": f"α{level}", "phi-factor": f"φ{level}"}
    return names[group.get("model")]


def shares(group: XmlElement, size: int, factors: Mapping[int, Expr]) -> dict[int, Expr]:
    """Return Q_k/Q for each number k of members that one event can fail."""
    model = group.get("model")
    span = group.span
    if model == "beta-factor":
        return {1: filled("1 - a", [factors[size]], span), size: factors[size]}
    if model == "phi-factor":
        return dict(factors)
    weighted = {
        k: factor if k == 1 else filled("a*b", [written_number(k), factor], span) for k, factor in factors.items()
    }
    by_size = {}
    for k in range(1, max(factors) + 1):
        if model == "MGL":
            stops = [filled("1 - a", [factors[k + 1]], span)] if k + 1 in factors else []
            share = folded_by("mul", [*(factors[level] for level in range(2, k + 1)), *stops], span)
        else:
            share = filled("a/b", [weighted[k], folded_by("add", [*weighted.values()], span)], span)
        ways = math.comb(size - 1, k - 1)
        by_size[k] = share if ways == 1 else filled("a/b", [share, written_number(ways)], span)
    return by_size
