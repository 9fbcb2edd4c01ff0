import math

import pytest

import markovrel
from markovrel.language.expansion.expand import expand
from markovrel.language.syntax.parse import parse_model
from markovrel.model.valuation import Valuation
from markovrel.model.weibull import weibull_hazard
from markovrel.support.diagnostics import Source


def read(rate):
    """The shape, the scale and the start; or None."""
    system = expand(parse_model(Source("m", f"param k = 2.5; param η = 100; param s = 20; down: b; a -> b : {rate}")))
    [rate] = system.transitions.rates
    hazard, value = weibull_hazard(rate), Valuation(system).one
    if hazard is None or any(map(value, hazard.provisos)):
        return None
    return value(hazard.shape), hazard.scale and value(hazard.scale), value(hazard.start)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("k/η * (t/η)^(k - 1)", (2.5, 100, 0)),
        ("3/100 * (t/100)^2", (3, 100, 0)),
        ("2/η * (t/η)", (2, 100, 0)),
        ("t/5000", (2, 100, 0)),
        ("k/η * ((t - s)/η)^(k - 1) if t > s else 0", (2.5, 100, 20)),
        ("k/η * ((t - 20)/η)^(k - 1) if t > s else 0", (2.5, 100, 20)),
        ("2k/η * (t/η)^(k - 1)", (2.5, None, 0)),
        ("η * t", (2, None, 0)),
        ("η / t^0.25", (0.75, None, 0)),
        ("t^k + t^2.5", (3.5, None, 0)),
        ("t^k + t^2", None),
        ("1 + t", None),
        ("2^t", None),
        ("t if t > s else 0", None),
        ("t - 10 if t > s else 0", None),
        ("t - s if t > s else 1", None),
    ],
)
def test_a_rate_gives_its_shape_scale_and_start(rate, expected):
    assert read(rate) == expected


def test_any_power_of_the_age_has_a_formula():
    text = "component C { down: b; a -> b : 3 * t * t }; part x[1..2] = C(); down when any(x.down)"
    [t] = (formula := markovrel.parse(text).formula("reliability").expr).free_symbols
    assert float(formula.subs(t, 0.5)) == pytest.approx(math.exp(-2 * 0.5**3), rel=1e-12, abs=0)
