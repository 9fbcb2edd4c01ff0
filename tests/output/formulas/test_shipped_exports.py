"""Every export of every shipped model, in its real target, against the numeric solver."""

import random

import pytest
from numpy.linalg import matrix_power
from targets import everywhere, lambdified, with_floats

import markovrel

# The measure, its time, and whether a spreadsheet can hold it. None marks a model that has no formula.
ROOTS = False
SHIPPED = {
    **dict.fromkeys(
        "1oo1 1oo2 2oo2 2oo3 array-module bridge bridge-network cooling.dft pmhf rns-degradation rns-replacement "
        "rns-rule-degradation rns-rule-replacement safety-function scrubbed-memory standby tmr".split(),
        ("unreliability", None, True),
    ),
    **dict.fromkeys(["erasure", "pump-station", "raid6"], ("unreliability", None, ROOTS)),
    **dict.fromkeys(["generation", "unit"], ("unavailability", None, True)),
    "1oo3": ("unreliability", None, ROOTS),
    "backbone": ("unavailability", "inf", True),
    "data-centre": ("unavailability", "inf", True),
    "gas-plant": ("unavailability", "inf", True),
    "glitch": ("reward:glitched", None, True),
    "condition-based": ("mttf", None, True),
    "battery": ("mttf", None, True),
    **dict.fromkeys(["age-replacement", "erasure-rebuild", "flight", "weibull-pair"]),
}


def test_every_shipped_model_is_listed():
    no_chains = {"byte-channels.csv", "network.tmr"}
    assert set(markovrel.examples()) - set(SHIPPED) == no_chains | {"bridge-deck", "chiller-plant"}  # tested below


def test_exports_in_steps_give_the_powers_of_the_matrix(folder):
    formula = markovrel.load("example:bridge-deck").formula("unreliability", format="python")
    cases = [(0.1, 0.25, 10), (0.1, 0.25, 2), (0.2, 0.2, 7), (1e-9, 3e-9, 50), (1.0, 0.5, 3)]
    wanted = [matrix_power([[1 - a, a, 0], [0, 1 - b, b], [0, 0, 1]], steps)[0, 2] for a, b, steps in cases]
    points = [{"a": a, "b": b, "c": 0.5, "t": float(steps)} for a, b, steps in cases]
    for target, values in everywhere(formula, points, sheet=True).items():
        assert values == pytest.approx(wanted, rel=2e-8, abs=0), target


def test_a_chain_too_large_for_symbols_exports_its_exact_value():
    formula = markovrel.load("example:chiller-plant").formula("unavailability", "inf", values=True)
    assert float(formula.expr) == pytest.approx(5.6000897024748e-4, rel=1e-12, abs=0)


def _points(model, formula, name):
    """The file's values, others near them, equal rates, and a rate of 0."""
    generator, own = random.Random(name), {name: model.parameters.get(name) for name in formula.symbols}
    rates = [name for name in own if name.rpartition(".")[2][0] in "λμ"]
    near = {name: value and float(f"{value * generator.uniform(0.6, 1):.6g}") for name, value in own.items()}
    points = [own, own, near, own | dict.fromkeys(rates, 2e-4)]
    if "t" in own:
        points += [near | {name: 0.0} for name in generator.sample(rates, min(2, len(rates)))]
    return [point | {"t": time} for point, time in zip(points, [8760.0, 0.01, 20000.0, 1000.0, 9000.0, 100.0])]


@pytest.mark.parametrize("name", [name for name, asked in SHIPPED.items() if asked])
def test_exports_give_the_solvers_numbers(name, folder):
    model, (measure, time, has_sheet) = markovrel.load(f"example:{name}"), SHIPPED[name]
    formula = model.formula(measure, time, format="python")
    points = _points(model, formula, name)
    wanted = [
        float(model.set({own: value for own, value in point.items() if own != "t"}).solve(measure, time or point["t"]))
        for point in points
    ]
    found = everywhere(formula, points, sheet=has_sheet)
    for target, values in found.items():
        assert values == pytest.approx(wanted, rel=2e-8, abs=0), target
    if len(formula.export("python")) < 20_000:  # SymPy takes minutes to walk a longer one
        assert with_floats(formula.expr, points[:1]) == pytest.approx(wanted[:1], rel=1e-7, abs=0)
        assert lambdified(formula.expr, points[:1]) == pytest.approx(wanted[:1], rel=1e-7, abs=0)
    if not has_sheet:
        with pytest.raises(markovrel.NoAnswer, match="roots"):
            formula.export("excel")


@pytest.mark.parametrize("name", [name for name, asked in SHIPPED.items() if not asked])
def test_the_other_models_are_refused(name):
    with pytest.raises(markovrel.NoAnswer, match="phases|depend on t|delay"):
        markovrel.load(f"example:{name}").formula("mttf")
