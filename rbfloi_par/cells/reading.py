"""CellML and .mmt files, through Myokit: their formulas, their potential, and their own stimulus."""

import os
import re
import sys
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..formats.extras import optional
from ..formats.text import decode

Formula = tuple[Any, ...]  # ("Number", value), ("Name", name), or Myokit's name for an operation and its operands
MOST_LISTED = 30
_POTENTIAL = re.compile(r"(?i)v|v_?m|e_?m|u|voltage|(membrane_)?potential")
_STIMULUS = re.compile(r"(?i).*stim.*|[ij]_?(st|app|ext|inj)")
_NAME_IT = "Name it with stimulus= (--stimulus), or keep the file's own course in time with stimulus=False"


@dataclass
class Description:
    """`formulas` define the variables, each after those it uses. The rate of the state x is called "x'".

    `initial` has the potential first. All is in the file's own units, which the two factors turn into mV and ms.
    A state whose rate is for another unit of time has that in `clocks`, in units of the file's.
    """

    name: str
    formulas: dict[str, Formula]
    initial: dict[str, float]
    constants: list[str]
    time: str
    millivolts: float
    milliseconds: float
    has_millivolts: bool  # unless the potential is a plain number, as in the smallest models
    clocks: dict[str, float]
    notes: list[str] = field(default_factory=list)


def _myokit() -> Any:
    """Its first import makes a folder in the home directory, which a compute node may not be able to write."""
    home = os.path.expanduser("~")
    if "myokit" in sys.modules or any(Path(home, name).is_dir() for name in (".config/myokit", ".myokit")):
        return optional("myokit", "a cell model")
    with tempfile.TemporaryDirectory() as spare:
        os.environ["HOME"] = spare
        try:
            return optional("myokit", "a cell model")
        finally:
            os.environ["HOME"] = home


def describe(path: Path, potential: str | None, stimulus: str | bool | None) -> Description:
    myokit = _myokit()
    notes: list[str] = []
    model, clocks = _parsed(myokit, path, notes)
    state = _potential(model, myokit.units.mV, potential)
    silenced = _stimuli(model, myokit.units, stimulus)
    notes += [f"switched off its stimulus, {variable.qname()}" for variable in silenced[:1]]
    for variable in silenced:
        variable.set_binding(None)
        variable.set_rhs(0)
    for variable in [variable for variable in model.variables(bound=True, deep=True) if variable is not model.time()]:
        variable.set_binding(None)
    equations = [equation for group in model.solvable_order().values() for equation in group]
    formulas = {_formula(equation.lhs)[1]: _formula(equation.rhs) for equation in equations}
    formulas.pop(model.time().qname(), None)
    initial = {variable.qname(): variable.initial_value(as_float=True) for variable in [state, *model.states()]}
    constants = [variable.qname() for variable in model.variables(const=True, deep=True) if variable not in silenced]
    millivolts = _factor(state, myokit.units.mV, notes)
    milliseconds = _factor(model.time(), myokit.units.ms, notes)
    has_millivolts = not _has_no_unit(state) or abs(initial[state.qname()]) > 5
    units = millivolts, milliseconds, has_millivolts
    return Description(
        model.name() or path.stem, formulas, initial, constants, model.time().qname(), *units, clocks, notes
    )


def _parsed(myokit: Any, path: Path, notes: list[str]) -> tuple[Any, dict[str, float]]:
    """The model and its clocks. The script that an .mmt file may hold is never run."""
    text = decode(path.read_bytes())
    try:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            if text.lstrip().startswith("<"):
                version = 2 if re.search(r"""xmlns[:\w]*\s*=\s*["'][^"']*cellml/2""", text) else 1
                parser = optional(f"myokit.formats.cellml.v{version}", "a cell model")
                cellml = parser.parse_string(re.sub(r"\A\s*<\?xml.*?>", "", text))
                model = cellml.myokit_model()
                clocks = _clocks(cellml, model, version)
            else:
                model = myokit.parse_model(re.split(r"(?m)^\[\[(?:protocol|script)\]\]", text)[0])
                clocks = {}
            model.validate()
    except Exception as error:  # its parsers raise many kinds
        raise InputError(f"Myokit does not take it for a CellML or .mmt model: {error}") from None
    if not model.count_states():
        raise InputError("it has no differential equation")
    if clocks and any(next(state.refs_by(), None) is not None for state in model.states()):
        raise InputError("its components count time in different units, and some use a rate; give them all one unit")
    notes += [f"warning: Myokit says: {doubt.message}" for doubt in doubts if doubt.category is UserWarning][:5]
    return model, clocks


def _clocks(cellml: Any, model: Any, version: int) -> dict[str, float]:
    """Myokit converts units between components, but not that of the time by which a rate is taken."""
    found = {}
    for state in model.states():
        for variable in cellml[state.parent().name()]:
            shared = [variable.value_source()] if version == 1 else [variable, *variable.connected_variables()]
            if model.time().qname() in [f"{other.component().name()}.{other.name()}" for other in shared]:
                found[state.qname()] = variable.units().myokit_unit().multiplier() / model.time().unit().multiplier()
    return {name: share for name, share in found.items() if abs(share - 1) > 1e-9}


def _formula(expression: Any) -> Formula:
    kind = type(expression).__name__
    if kind == "Number":
        return kind, float(expression.value())
    if kind in ("Name", "Derivative"):
        return "Name", expression.var().qname() + "'" * (kind == "Derivative")
    return kind, *map(_formula, expression)


def _is_in(variable: Any, *units: Any) -> bool:
    return variable.unit() is not None and any(variable.unit().exponents() == unit.exponents() for unit in units)


def _has_no_unit(variable: Any) -> bool:
    return variable.unit() is None or not any(variable.unit().exponents())


def _factor(variable: Any, unit: Any, notes: list[str]) -> float:
    if _is_in(variable, unit):
        return float(f"{variable.unit().multiplier() / unit.multiplier():.12g}")
    if not _has_no_unit(variable):
        raise InputError(f"{variable.qname()} is in {variable.unit()}, which cannot be turned into {unit}")
    notes.append(f"{variable.qname()} has no unit, so {str(unit).strip('[]')} was taken")
    return 1.0


def listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + f" and {len(names) - MOST_LISTED} more" * (len(names) > MOST_LISTED)


def full_name(name: Any, known: list[str], what: str) -> str:
    """Of "component.variable", for which the last part will do if no other shares it."""
    if name in known:
        return str(name)
    found = [other for other in known if other.endswith(f".{name}")]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"the {what} {name!r} may be any of {listed(found)}: give its full name")
    part = str(name).lower().rpartition(".")[2].replace("_", "")
    near = [other for other in known if part in other.lower().replace("_", "")]
    raise InputError(f"the cell has no {what} {name!r}; it has {listed(near or known)}")


def _named(name: Any, variables: list[Any], what: str) -> Any:
    by_name = {variable.qname(): variable for variable in variables}
    return by_name[full_name(name, list(by_name), what)]


def _names(variables: list[Any]) -> str:
    return listed(sorted(variable.qname() for variable in variables))


def _marked(model: Any, label: str, term: str) -> list[Any]:
    """By Myokit's label, or by the term of the Oxford ontology that CellML files use."""
    return [v for v in model.variables(deep=True) if v.label() == label or v.meta.get("oxmeta") == term]


def _potential(model: Any, millivolt: Any, given: str | None) -> Any:
    """Myokit's own guess takes the best of several candidates, and does not say that there were others."""
    states = list(model.states())
    if given is not None:
        return _named(given, states, "state")
    in_volts = [state for state in states if _is_in(state, millivolt)]
    candidates = in_volts or [state for state in states if _has_no_unit(state)]
    marked = [variable for variable in _marked(model, "membrane_potential", "membrane_voltage") if variable.is_state()]
    named = [state for state in candidates if _POTENTIAL.fullmatch(state.name())]
    for found in (marked, in_volts, named):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"cannot tell which state is the membrane potential: the candidates are {_names(candidates or states)}. "
        "Name it with potential= (--potential)"
    )


def _uses(variable: Any) -> list[Any]:
    return [name.var() for name in variable.rhs().references()]


def _users(sources: list[Any]) -> set[Any]:
    """The variables and rates that follow from these, and these themselves."""
    found = set(sources)
    waiting = list(sources)
    while waiting:
        variable = waiting.pop()
        users = set(variable.refs_by()) - found
        found |= users
        waiting += [user for user in users if not user.is_state()]
    return found


def _stimuli(model: Any, units: Any, given: str | bool | None) -> list[Any]:
    """The variables to set to zero. A pacemaker may have none."""
    variables = [variable for variable in model.variables(deep=True) if not variable.is_state()]
    if given is False:
        return []
    if given is not None:
        return [_named(given, [variable for variable in variables if variable is not model.time()], "variable")]
    if marked := _marked(model, "stimulus_current", "membrane_stimulus_current"):
        return marked
    if (pace := model.binding("pace")) is not None:
        return [pace]
    direct = [user for state in model.states() for user in state.refs_by(state_refs=True)]
    of_states = _users(direct) | set(model.states())
    of_time = _users([model.time()])
    # Where the time enters the cell: the last variables that follow it and no state.
    entries = [v for v in of_time - of_states if v is not model.time() and of_states.intersection(v.refs_by())]
    within = list(of_states.intersection(model.time().refs_by()))
    currents = units.A, units.A / units.F, units.A / units.m**2
    if not entries and not within:
        steady = [v for v in variables if v.is_constant() and of_states.intersection(v.refs_by())]
        return [v for v in steady if re.fullmatch(r"(?i)i_?st(im)?", v.name())]
    if len(entries) == 1 and not within and (_STIMULUS.fullmatch(entries[0].name()) or _is_in(entries[0], *currents)):
        return entries
    candidates = entries + [v for user in within for v in _uses(user) if v.is_constant()]
    raise InputError(f"cannot tell which variable is the stimulus: the candidates are {_names(candidates)}. {_NAME_IT}")
