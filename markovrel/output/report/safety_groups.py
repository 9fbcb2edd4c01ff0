"""The table that describes each voted group of a report, in the words of IEC 61508."""

from collections.abc import Sequence

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Number
from markovrel.formats.tables.writing import Sheet
from markovrel.language.editing.spellings import Spellings
from markovrel.studies.safety_groups import SafetyGroup

_GROUPS_IN_A_TABLE = 4  # so that it fits the width of a page
_NO_VALUE = "no single value"
NOTES = (
    "The rates are those of one channel. The safe failure fraction is (λS + λDD) / (λS + λDD + λDU), "
    "and takes λS as 0 where it is not given.",
    "This report does not judge the architectural constraints of IEC 61508-2.",
)


def group_tables(groups: Sequence[SafetyGroup], spellings: Spellings) -> list[Sheet]:
    """Tables with a column for each group."""
    tables = []
    for first in range(0, len(groups), _GROUPS_IN_A_TABLE):
        shown = groups[first : first + _GROUPS_IN_A_TABLE]
        columns = [_described(group, spellings) for group in shown]
        rows = [[heading, *(column[heading] for column in columns)] for heading in columns[0]]
        tables.append(Sheet(["group", *(group.name for group in shown)], rows))
    return tables


def _percentage(share: Number | None) -> str:
    return _NO_VALUE if share is None else f"{show(100 * share, 6)}%"


def _described(group: SafetyGroup, spellings: Spellings) -> dict[str, str]:
    given = group.arguments

    def amount(name: str, power_of_time: int, if_zero: str) -> str:
        value = given[name]
        if value is None:
            return _NO_VALUE
        return spellings.text(value, power_of_time) if value else if_zero

    needed, channels = given["k"] or 0, given["n"] or 0
    return {
        "vote": f"{needed}oo{channels}",
        "hardware fault tolerance": str(channels - needed),
        "safe failure fraction": _percentage(group.safe_failure_fraction),
        "diagnostic coverage": _percentage(group.diagnostic_coverage),
        "dangerous undetected failures, λDU": amount("λDU", -1, "0"),
        "dangerous detected failures, λDD": amount("λDD", -1, "0"),
        "safe failures, λS": amount("λS", -1, "0"),
        "common cause of undetected failures, β": _percentage(given["β"]),
        "common cause of detected failures, βD": _percentage(given["βD"]),
        "common cause of safe failures, βS": _percentage(given["βS"]),
        "proof-test interval": amount("T", 1, "no test") + (", staggered" if given["staggered"] else ""),
        "proof-test coverage": _percentage(given["PTC"]) if given["T"] != 0 else "no test",
        "partial-test interval": amount("Tp", 1, "no test"),
        "partial-test coverage": _percentage(given["PSC"]) if given["Tp"] != 0 else "no test",
        "mean time to restoration, MTTR": amount("MTTR", 1, "at once"),
        "mean repair time, MRT": amount("MRT", 1, "at once"),
        "a detected failure of the group trips the plant": "yes" if given["trip"] else "no",
    }
