"""The models of common-cause failure: which share of a member's probability falls to an event of each size."""

import math
from collections.abc import Mapping

from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.elements import XmlElement
from markovrel.formats.open_psa.formulas import filled, folded_by, written_number

_MODELS = ("beta-factor", "MGL", "alpha-factor")


def factors_of(group: XmlElement, size: int) -> dict[int, XmlElement]:
    """The expression of each factor, by its level."""
    if (model := group.get("model")) not in _MODELS:
        group.refuse(f"the common-cause model '{model}' is not supported", f"use one of {', '.join(_MODELS)}")
    listed = [own for child in group.children for own in (child.children if child.tag == "factors" else [child])]
    first = {"beta-factor": size, "MGL": 2, "alpha-factor": 1}[model]
    found: dict[int, XmlElement] = {}
    level = first - 1
    for factor in (own for own in listed if own.tag not in ("members", "distribution")):
        if factor.tag != "factor":
            factor.refuse(f"<factor> belongs here, not <{factor.tag}>")
        level = factor.whole_number("level") if "level" in factor.attributes else level + 1
        level = size if model == "beta-factor" and level == 2 else level  # β is the second Greek letter
        if level in found or not first <= level <= size:
            wanted = f"the levels {first} to {size}" if first < size else f"the level {size}"
            factor.refuse(f"this group has no room for a factor of level {level}", f"it takes {wanted}, once")
        found[level] = factor.expect(1, 1)[0]
    if missing := [level for level in range(first, max(found, default=first) + 1) if level not in found]:
        group.refuse(f"this group lacks the factor of level {missing[0]}")
    return dict(sorted(found.items()))


def factor_name(group: XmlElement, level: int) -> str:
    return {"beta-factor": "β", "MGL": f"ρ{level}", "alpha-factor": f"α{level}"}[group.get("model")]


def shares(group: XmlElement, size: int, factors: Mapping[int, Expr]) -> dict[int, Expr]:
    """By the number of members that one event takes down (NUREG/CR-5485; α as for tests that are not staggered)."""
    model, span = group.get("model"), group.span
    if model == "beta-factor":
        return {1: filled("1 - a", [factors[size]], span), size: factors[size]}
    weighted = {k: own if k == 1 else filled("a*b", [written_number(k), own], span) for k, own in factors.items()}
    found = {}
    for k in range(1, max(factors) + 1):
        if model == "MGL":
            stops = [filled("1 - a", [factors[k + 1]], span)] if k + 1 in factors else []
            share = folded_by("mul", [*(factors[level] for level in range(2, k + 1)), *stops], span)
        else:
            share = filled("a/b", [weighted[k], folded_by("add", [*weighted.values()], span)], span)
        ways = math.comb(size - 1, k - 1)
        found[k] = share if ways == 1 else filled("a/b", [share, written_number(ways)], span)
    return found
