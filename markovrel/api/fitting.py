"""Estimates from field data."""

from collections.abc import Mapping

from markovrel.api.arguments import Names, Times, Value, as_list, comma_separated
from markovrel.api.loading import load
from markovrel.api.model import Model
from markovrel.api.notices import announce
from markovrel.api.results import Fit
from markovrel.api.table import Inputs
from markovrel.formats.tables.lifetimes import read_lifetimes
from markovrel.formats.tables.logs import read_log
from markovrel.language.given.settings import setting_name
from markovrel.language.given.values import read_times, read_value, split_list
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.fits import lifetime_findings, log_findings
from markovrel.studies.fitting.life_measures import answer, life_questions
from markovrel.studies.fitting.lifetimes import LIFE_LAWS, ranked_laws
from markovrel.studies.fitting.moves import refuse_unfittable, tally
from markovrel.studies.fitting.rates import fit_parameters
from markovrel.support.choices import choosing
from markovrel.support.diagnostics import InputError, warning
from markovrel.support.files import PathLike
from markovrel.support.options import flag
from markovrel.support.units import HOURS, STEP, unit_named


def fit(
    data: PathLike,
    *,
    law: str | None = None,
    set: Mapping[str, Value] | None = None,
    measures: Names | None = None,
    t: Times | None = None,
    model: Model | PathLike | None = None,
    vary: Names | None = None,
    rows: str | None = None,
    confidence: float | str = 0.9,
    unit: str | None = None,
    encoding: str | None = None,
    sheet: Names | None = None,
    columns: Mapping[str, str] | None = None,
) -> Fit:
    r"""Estimate a law from lifetimes, or a model's parameters from a log of states, by maximum likelihood.

    Parameters
    ----------
    data : str or path
        A table of lifetimes; or with ``model``, a log with the columns item, time and state.
    law : {"exponential", "weibull", "lognormal", "gamma"}, optional
        By default, the best of them by AIC.
    set : dict, optional
        A parameter of the law that is known, as in ``{"shape": 2}``; or values for a model that is given as a file.
    measures : str or list of str, optional
        Measures of the fitted law, which get bounds: ``"reliability"``, ``"unreliability"``, ``"mttf"``, or
        ``"mission-time:0.9"`` for the B10 life.
    t : float, str or list, optional
        The times of the reliability and the unreliability.
    model : Model, str or path, optional
        The model whose states the log names.
    vary : str or list of str, optional
        The parameters to estimate. By default, those that have no value.
    rows : {"changes", "inspections"}, optional
        Whether a log lists every change of state, or only what was seen at each visit. It is needed if most rows
        repeat their state.
    confidence : float or str
        That of the two-sided intervals.
    unit : str, optional
        The unit of bare times and of the results, unless the model has its own.
    encoding, sheet, columns
        What settles the doubts of a table, as in `load`.

    Returns
    -------
    Fit
        The estimates with their intervals.

    Raises
    ------
    InputError
        If the table cannot be read, or has two meanings.
    NoAnswer
        If the data do not determine the parameters.

    Examples
    --------
    >>> _ = Path("lives.csv").write_text("time,outcome\n10,failed\n30,failed\n60,running\n")
    >>> markovrel.fit("lives.csv", law="exponential").parameters["rate"]["value"]
    0.02
    >>> round(markovrel.fit("lives.csv", law="exponential", measures="mttf").results[0]["value"], 6)
    50.0
    """
    level = float(read_value(confidence, "h", flag("--confidence"), 0))
    if not 0 < level < 1:
        raise InputError(f"the confidence lies between 0 and 1, and {level:g} does not", hint="write 0.9 or 90%")
    if model is None and rows is not None:
        raise InputError(f"{flag('--rows')} is for a log of states, not for lifetimes", hint=f"add {flag('--model')}")
    if model is None:
        if vary:
            raise InputError(
                f"{flag('--vary')} names parameters of a model", hint=f"add {flag('--model')}, for a log of states"
            )
        with choosing(encoding, sheet, columns) as chosen:
            findings = _of_lifetimes(data, law, set or {}, comma_separated(measures, "-m"), t, level, unit or "h")
        files = [data]
    else:
        if law is not None:
            raise InputError(
                f"{flag('--law')} is for lifetimes, and {flag('--model')} for a log of states", hint="give one of them"
            )
        if measures or t is not None:
            hint = f"write the estimates to a table, and solve the model with {flag('--params')}"
            raise InputError(f"{flag('-m')} and {flag('-t')} are for a law that is fitted to lifetimes", hint=hint)
        if set and isinstance(model, Model):
            raise InputError("this model is loaded already", hint=f"give {flag('--set')} where it is loaded")
        model = model if isinstance(model, Model) else load(model, set=set, unit=unit, encoding=encoding)
        if model.unit == STEP:
            raise InputError(
                "a model in steps cannot be fitted to a log", hint="the fit is of rates, in continuous time"
            )
        if unit is not None and unit_named(unit) != model.unit:
            raise InputError(f"the model's unit is {model.unit}", hint=f"head the log's column 'time ({unit})'")
        with choosing(encoding, sheet, columns) as chosen:
            findings, files = _of_log(data, model, as_list(vary), rows, level), [data, *model._inputs.files]
    announce(findings.warnings, about_accuracy=not findings.is_complete)
    return Fit(findings, Inputs(tuple(files), chosen.headings))


def _known_parameters(laws: list[str], settings: Mapping[str, Value], unit: str) -> tuple[list[str], dict[str, float]]:
    """Return those of the laws that have the parameters of --set, and the values of these."""
    known = {}
    for typed, written in settings.items():
        name = typed.lower().replace("-", "_")
        having = [law for law in laws if name in LIFE_LAWS[law]]
        if not having:
            listed = "; ".join(f"{law} has {' and '.join(LIFE_LAWS[law])}" for law in laws)
            subject = f"the {laws[0]} law" if len(laws) == 1 else "a law"
            hint = f"{listed}; a model needs {flag('--model')}"
            raise InputError(f"'{typed}' is no parameter of {subject}", hint=hint)
        laws = having
        parameter = LIFE_LAWS[laws[0]][name]
        known[name] = float(read_value(written, unit, flag("--set", name), parameter.power))
        if known[name] <= parameter.least:
            raise InputError(f"the {name} lies above {parameter.least:g}, and {known[name]:g} does not")
    if len(known) == len(LIFE_LAWS[laws[0]]):
        raise InputError(f"{flag('--set')} leaves no parameter of the {laws[0]} law to estimate")
    return laws, known


def _of_lifetimes(
    path: PathLike,
    law: str | None,
    settings: Mapping[str, Value],
    measures: list[str],
    t: Times | None,
    confidence: float,
    typed_unit: str,
) -> Findings:
    unit = unit_named(typed_unit) or ""
    if unit not in HOURS:
        raise InputError(f"unknown time unit '{typed_unit}'", hint=f"use one of {', '.join(HOURS)}")
    if law is not None and law.lower() not in LIFE_LAWS:
        raise InputError(f"the law '{law}' cannot be fitted", hint=f"use one of {', '.join(LIFE_LAWS)}")
    laws, known = _known_parameters([law.lower()] if law else list(LIFE_LAWS), settings, unit)
    questions = life_questions(measures, [float(time) for time in read_times(t, unit) or ()])
    lives, notes = read_lifetimes(path, unit)
    if lives.is_summary:
        if "exponential" not in laws:
            hint = f"the {laws[0]} law needs the age of each unit"
            raise InputError("totals of exposure and failures give only a constant rate", hint=hint)
        laws = ["exponential"]
    fits, reasons = ranked_laws(lives, laws, confidence, known)
    answers = [answer(fits[0], question, lives.failures, confidence) for question in questions]
    return lifetime_findings(lives, fits, answers, unit, confidence, [*notes, *map(warning, reasons)])


def _of_log(path: PathLike, model: Model, vary: list[str], rows: str | None, confidence: float) -> Findings:
    instance = model._instance
    known = instance.system.parameters
    names = [setting_name(instance.spec, name) for text in vary for name in split_list(text, flag("--vary"))]
    refuse_unfittable(instance.system)
    histories, notes = read_log(path, model.unit)
    counted = tally(instance, histories, rows)
    if constants := [name for name in names if name not in known]:
        raise InputError(
            f"'{constants[0]}' is not a parameter, so it cannot be estimated", hint="declare it with 'param'"
        )
    names = list(dict.fromkeys(names)) or [name for name, own in known.items() if own.definition is None]
    if not names:
        hint = (
            f"name those to estimate, as in {flag('--vary', next(iter(known)))}"
            if known
            else "declare its rates with 'param'"
        )
        raise InputError("the model has no parameter without a value", hint=hint)
    fitted = fit_parameters(instance, counted, names, confidence)
    return log_findings(fitted, model.unit, confidence, [*instance.system.warnings, *notes])
