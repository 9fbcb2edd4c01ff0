"""Every operation that an Expr can have. An arithmetic is a table with a function for those that it knows."""

from typing import NamedTuple

# Bits of Expr.uses.
PARAMETERS, STATE, TIME, DELAY = 1, 2, 4, 8

COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


class Operation(NamedTuple):
    meaning: str
    is_condition: bool = False
    uses: int = 0


OPERATIONS = {
    # Leaves.
    "number": Operation("an exact number"),
    "truth": Operation("true or false", is_condition=True),
    "choice": Operation("a named value, with its code"),
    "param": Operation("a parameter, by name", uses=PARAMETERS),
    "time": Operation("the age t", uses=TIME),
    "var": Operation("a Variable", uses=STATE),
    "states": Operation("a set of named states", is_condition=True, uses=STATE),
    "down": Operation("the down set of the phase under way", is_condition=True, uses=STATE),
    "part": Operation("a part, by its whole name"),
    "resource": Operation("a crew or a store, by its whole name"),
    "label": Operation("a label in quotes, as PRISM names one", is_condition=True, uses=STATE),
    "mask": Operation("a set of a chain's states, by its number"),
    "operand": Operation("the answer to another query"),
    # Arithmetic and logic.
    **{op: Operation("of any number of arguments") for op in ("add", "mul", "min", "max")},
    **{op: Operation("of one argument") for op in ("neg", "inv", "abs", "sqrt", "exp", "floor", "ceil")},
    **{op: Operation("of two arguments") for op in ("pow", "mod", "binomial")},
    "log": Operation("natural, or to the base in a second argument"),
    **{op: Operation("a comparison", is_condition=True) for op in COMPARISONS},
    **{op: Operation("logic", is_condition=True) for op in ("and", "or", "not")},
    "if": Operation("a condition, and the values with and without it"),
    "connects": Operation("a Topology, and when each of its links and nodes works", is_condition=True),
    "pick": Operation("a position from 1, and the items"),
    "let": Operation("an abbreviation: its name, and its meaning as the argument"),
    "delay": Operation("stands where a rate would: a Clock, and the arguments of its law", uses=DELAY),
    "submodel": Operation("a Submodel", uses=PARAMETERS),
    "measure": Operation("the result of a submodel: that, and the values of its inputs"),
    "list": Operation("items, with the index of the first"),
    # Only as written, before names are resolved.
    "name": Operation("any name"),
    "unit": Operation("a name that stands where a unit may"),
    "element": Operation("a name with indices"),
    "member": Operation("what follows a dot: its name, and its owner and indices as the arguments"),
    "call": Operation("a function, by name"),
    "measure_call": Operation("a MeasureCall, and the values of its arguments"),
    "given": Operation("whether a part was given the argument of this name", is_condition=True),
    "question": Operation("NETWORK.connects(…): the network, and the terminals"),
    "node": Operation("a terminal: its name and whether that is bare, and its indices as the arguments"),
    "group": Operation("brackets"),
    "beside": Operation("a product without a sign, as in 3λ"),
    "each": Operation("a body, the ends of an index, and a condition"),
    "operator": Operation("a P, S or R of a PRISM property"),
    "resolved": Operation("holds an expression that is resolved already"),
    "broken": Operation("a name whose declaration has a mistake"),
    # Only in formulas.
    "symbol": Operation("a name that the formula defines, a root, or the transform's s"),
    "curve": Operation("a function of time that is still to be derived"),
    "undefined": Operation("an error in a spreadsheet's cell"),
    "infinity": Operation("infinity"),
    "polynomial": Operation("a variable, and the coefficients from the lowest power up"),
    "roots": Operation("a body, summed over the roots of a polynomial"),
    "invert": Operation("the inverse transform at a time, of a numerator over factors; each is a list of coefficients"),
    **{op: Operation("of one argument") for op in ("sin", "cos", "expm1", "log1p", "factorial", "gamma")},
    **{op: Operation("a body, its index, and the ends of the index") for op in ("sum", "product")},
    "convolution": Operation("of exp(−at), exp(−bt), …: its name, the time, and the rates"),
    "least_root": Operation("of a polynomial whose roots are decay rates"),
    "after_events": Operation(
        "start·Mᵏ·end: k, the size of M's stochastic blocks, and start, end and each row as lists"
    ),
    "tail": Operation("the chance that at least k of n hold: n, k, and the chances that one does and does not"),
    "plus_minus": Operation("a ± b"),
    "function": Operation("a Signature, such as that of R(t)"),
    "matrix": Operation("rows, each a list"),
    # Only on the way to SymPy.
    "exp_difference": Operation("the divided difference of exp(xt): the time, and the values of x"),
    "rounded_binomial": Operation("of two whole numbers that may come as floats"),
    "atanh": Operation("of one argument"),
    "lambda": Operation("a list of names, and a body"),
    "recurrence": Operation("the number of rounds, a lambda for one round, and a list of the starting values"),
    # Only while a chain is built: to compare rules for symmetry, and to carry a rate with what it earns.
    "set": Operation("arguments in no order"),
    "tuple": Operation("arguments in order"),
}
