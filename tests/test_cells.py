"""Reading and compiling cell models, against their formulas."""

import re
import warnings

import numpy as np
import pytest
from scipy.special import exprel
from support import SMALL_CELL, script

import rbfloi_par as rl

HEAD = "[[model]]\n{initial}\n[e]\nt = 0 bind time\n    in [ms]\n[c]\n"


def written(tmp_path, body, initial="c.v = -80", **options):
    path = tmp_path / "cell.mmt"
    path.write_text(HEAD.format(initial=initial) + body + "\n")
    return rl.CellModel.read(path, **options)


def rates_of(cell, t=0.0, **states):
    nodes = max(map(np.size, states.values()), default=1)
    table = np.array(
        [states.get(name.rpartition(".")[2], cell.initial[name]) + np.zeros(nodes) for name in cell.states]
    )
    return cell.rates(())(t, table, table[:0])


def small_cell(v, m, h, f, ca, closed, primed, opened):
    """Its rates in mV and ms."""
    calcium = 0.08 * f * (v - 60) / (1 + np.exp(-(v + 15) / 6))
    potassium = (0.04 * opened + 0.15 / (1 + np.exp((v + 70) / 15))) * (v + 85)
    up = 1 / (1 + np.exp(-(v + 20) / 8))
    first = 0.02 * up * closed - 2 * (1 - up) * primed
    second = 3 * up * primed - 0.05 * (1 - up) * opened
    return [
        -6 * m**3 * h * (v - 55) - calcium - potassium,
        3 / exprel(-(v + 47) / 10) * (1 - m) - 0.08 * np.exp(-v / 11) * m,
        (1 / (1 + np.exp((v + 70) / 6)) - h) / (0.5 + 12 / (1 + np.exp((v + 50) / 6))),
        (1 / (1 + (ca / 0.0005) ** 2) - f) / 20,
        -5e-6 * calcium - (ca - 1e-4) / 60,
        -first,
        first - second,
        second,
    ]


@pytest.mark.parametrize("form", ["mmt", "cellml1", "cellml2"])
@pytest.mark.parametrize("nodes", [1, 3, 103])
def test_rates_are_in_millivolts_and_milliseconds_without_the_files_stimulus(tmp_path, form, nodes):
    path = SMALL_CELL
    if form != "mmt":
        rl.CellModel.read(path)
        import myokit.formats

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            myokit.formats.exporter(form).model(path := str(tmp_path / "cell.xml"), myokit.load_model(SMALL_CELL))
    cell = rl.CellModel.read(path)
    assert cell.initial["v"] == pytest.approx(-84) and cell.parameters["sodium.g_Na"] == 6
    names = ["v", "m", "h", "f", "Ca", "closed", "primed", "open"]
    states = np.random.default_rng(0).random((8, nodes)) * np.c_[[140, 1, 1, 1, 1e-3, 1, 1, 1]]
    states[0] -= 90
    rows = [[name.rpartition(".")[2] for name in cell.states].index(name) for name in names]
    rates, decays = rates_of(cell, **dict(zip(names, states, strict=True)))[:, rows]
    assert np.allclose(rates, small_cell(*states), rtol=1e-11, atol=1e-16)
    for row in range(1, 8):
        moved = states + 1e-7 * states * (np.arange(8) == row)[:, None]
        slope = (small_cell(*moved)[row] - small_cell(*states)[row]) / (1e-7 * states[row])
        assert np.allclose(decays[row], slope, rtol=1e-3)


TWO_CLOCKS = """<?xml version="1.0" encoding="UTF-8"?>
<model xmlns="http://www.cellml.org/cellml/{version}#" xmlns:cellml="http://www.cellml.org/cellml/{version}#" name="m">
<units name="ms"><unit units="second" prefix="milli"/></units>
<units name="mV"><unit units="volt" prefix="milli"/></units>
<component name="outer"><variable name="t" units="second" {gives}/></component>
<component name="inner"><variable name="t" units="ms" {takes}/><variable name="V" units="mV" initial_value="-80"/>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/><apply><diff/><bvar><ci>t</ci></bvar><ci>V</ci></apply>
<apply><divide/><ci>V</ci><cn cellml:units="ms">-10</cn></apply></apply></math></component>
<connection{link}<map_variables variable_1="t" variable_2="t"/></connection></model>"""


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_component_may_have_its_own_unit_of_time(tmp_path, version, encoding):
    ends = ' component_1="outer" component_2="inner"'
    marks = {"gives": 'public_interface="out"', "takes": 'public_interface="in"', "link": f"><map_components{ends}/>"}
    if version == "2.0":
        marks = {"gives": 'interface="public"', "takes": 'interface="public"', "link": f"{ends}>"}
    (tmp_path / "a.cellml").write_text(TWO_CLOCKS.format(version=version, **marks), encoding)
    assert rates_of(rl.CellModel.read(tmp_path / "a.cellml"))[0, 0] == pytest.approx(8)


def test_a_removable_singularity_has_its_limit():
    cell = rl.CellModel.read(SMALL_CELL)
    v = -47 + np.r_[0, 10.0 ** np.arange(-15, 0), -(10.0 ** np.arange(-15, 0))]
    assert np.allclose(rates_of(cell, v=v)[0, 1], small_cell(v, *list(cell.initial.values())[1:])[1], rtol=1e-7)


FUNCTIONS = {
    "exp(30 * x) + log(x) + log10(x) + log(x, 2)": lambda x: np.exp(30 * x) + np.log(x) + np.log10(x) + np.log2(x),
    "log(x * 1e-200) * exp(-300 * x)": lambda x: np.log(x * 1e-200) * np.exp(-300 * x),
    "sin(x) + cos(2 * x) * tan(x)": lambda x: np.sin(x) + np.cos(2 * x) * np.tan(x),
    "asin(x) - 2 * acos(x) + atan(x)": lambda x: np.arcsin(x) - 2 * np.arccos(x) + np.arctan(x),
    "x^2.5 + (x - 2)^-3 + x^1.4 + 3^x + x^x + (x - 2)^41": lambda x: (
        x**2.5 + (x - 2) ** -3 + x**1.4 + 3**x + x**x + (x - 2) ** 41
    ),
    "sqrt(x) + abs(x - 0.5) + floor(9 * x) - ceil(-7 * x)": lambda x: (
        np.sqrt(x) + abs(x - 0.5) + np.floor(9 * x) - np.ceil(-7 * x)
    ),
    "(-9 * x) // 2 + (-9 * x) % 2": lambda x: (-9 * x) // 2 + (-9 * x) % 2,
    "piecewise(x < 0.2 or x >= 0.9, x, not (x <= 0.5) and x != 1, log(x - 0.5), x > 0.3, -x, 2 * x)": lambda x: (
        np.select([(x < 0.2) | (x >= 0.9), x > 0.5, x > 0.3], [x, np.log(abs(x - 0.5)), -x], 2 * x)
    ),
}


@pytest.mark.parametrize("formula", FUNCTIONS)
def test_every_operation_and_its_derivative(tmp_path, formula):
    opposite = re.sub(r"\bx\b", "y", formula)  # only derivatives below zero are kept
    body = f"dot(v) = 0\ndot(x) = {formula}\ndot(y) = -({opposite})"
    x = np.random.default_rng(1).uniform(0.01, 0.99, 200)
    rates, decays = rates_of(written(tmp_path, body, "c.v = -80\nc.x = 0.5\nc.y = 0.5"), x=x, y=x)
    function = FUNCTIONS[formula]
    assert np.allclose(rates[1], function(x), rtol=1e-12, atol=0)
    assert np.allclose(decays[1] - decays[2], (function(x + 1e-7) - function(x - 1e-7)) / 2e-7, rtol=1e-5, atol=1e-6)


def test_what_cannot_be_found_is_listed_and_can_be_named(tmp_path):
    two = "dot(a) = -a\n    in [mV]\ndot(b) = -2 * b\n    in [mV]", "c.a = 1\nc.b = 3"
    with pytest.raises(rl.InputError, match="membrane potential.*c.a, c.b.*potential="):
        written(tmp_path, *two)
    assert written(tmp_path, *two, potential="b").initial == {"v": 3, "c.a": 1}
    driven = "dot(v) = drug + push\n    in [mV]\ndrug = e.t / 2\npush = if(e.t < 9, 5, 0)"
    with pytest.raises(rl.InputError, match="the stimulus.*c.drug, c.push.*stimulus="):
        written(tmp_path, driven)
    assert rates_of(written(tmp_path, driven, stimulus="push"), t=4)[0, 0] == 2
    assert rates_of(written(tmp_path, driven, stimulus=False), t=4)[0, 0] == 7
    within = "dot(v) = if(e.t < 1, size, 0)\nsize = 4"
    with pytest.raises(rl.InputError, match="the stimulus.*c.size"):
        written(tmp_path, within)
    assert rates_of(written(tmp_path, within, stimulus="c.size"))[0, 0] == 0
    with pytest.raises(rl.InputError, match="no variable 'psh'.*c.push"):
        written(tmp_path, driven, stimulus="psh")


@pytest.mark.parametrize("stimulus", ["k = 1 bind pace", "k = 0", "k = i_stim\ni_stim = 3"])
def test_a_stimulus_may_be_bound_steady_or_absent(tmp_path, stimulus):
    body = "dot(v) = 7 + " + ("i_stim" if "i_stim" in stimulus else "k") + f"\n{stimulus}"
    assert rates_of(written(tmp_path, body))[0, 0] == 7


@pytest.mark.parametrize("text", ["", "<model", "<html/>", "[[model]]\n[c]\nx = y", "\0\1\2"])
def test_other_files_are_refused_by_name(tmp_path, text):
    with pytest.raises(rl.InputError, match="cannot read .*none.cellml"):
        rl.CellModel.read(tmp_path / "none.cellml")
    (tmp_path / "bad.cellml").write_text(text)
    with pytest.raises(rl.InputError, match="cannot read .*bad.cellml"):
        rl.CellModel.read(tmp_path / "bad.cellml")


def test_nothing_in_a_file_becomes_code(tmp_path):
    mark = tmp_path / "ran"
    code = f"__import__('pathlib').Path('{mark}').touch()"
    body = f"dot(v) = lambda + np * states\n    desc: {code}\nlambda = 1\nnp = 2\nstates = 3"
    body += f"\n[[protocol]]\n[[script]]\n{code}"
    assert rates_of(written(tmp_path, body, f"name: {code}\nc.v = -80"))[0, 0] == 7
    (tmp_path / "a.cellml").write_text(
        f'<model xmlns="http://www.cellml.org/cellml/1.0#" name="m"><component name="c"><variable name="{code}" '
        'units="volt" initial_value="1"/></component></model>'
    )
    with pytest.raises(rl.InputError):
        rl.CellModel.read(tmp_path / "a.cellml")
    assert not mark.exists()


def test_the_code_is_kept_and_the_home_directory_is_left_alone(tmp_path):
    source = """
        import sys
        from numba.core import event
        with event.install_recorder("numba:compile") as compiles:
            cell = rl.CellModel.read(sys.argv[1])
            cell.paced(1, parameters={"g_Na": float(sys.argv[2])})
        print("compiled" if compiles.buffer else "loaded")
    """
    (home := tmp_path / "home").mkdir()
    places = {"HOME": str(home), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert "compiled" in script(0, source, SMALL_CELL, 5, **places)
    assert "loaded" in script(0, source, SMALL_CELL, 4, **places)
    assert not list(home.rglob("myokit"))


def test_a_computed_constant_follows_the_one_that_is_changed():
    cell = rl.CellModel.read(SMALL_CELL)
    whole = cell.paced(1, 100, parameters=cell.parameters | {"potassium.g": 0.1})
    assert whole.initial == pytest.approx(cell.paced(1, 100, parameters={"twice": 0.2}).initial, rel=1e-5)


def test_a_cell_is_paced_to_its_steady_beat():
    cell = rl.CellModel.read(SMALL_CELL)
    steady = cell.paced(30, 200, parameters={"potassium.g": 0.05})
    beat = steady.beat(200)
    assert beat["v"].max() > 40 and steady.parameters["potassium.g"] == 0.05 != cell.parameters["potassium.g"]
    assert all(beat[name][-1] == pytest.approx(value, rel=1e-5) for name, value in steady.initial.items())
    assert steady.initial["calcium.Ca"] > 1.5 * cell.initial["calcium.Ca"]
