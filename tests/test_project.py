"""The layers, and the manual's examples."""

import ast
import graphlib
import importlib
import re

import pytest
from support import ROOT, launch

import rbfloi_par as rl
from rbfloi_par.forms.term import Term

# A package imports only from those before it.
LAYERS = [
    "dense",
    "geometry",
    "stencils",
    "parallel",
    "linear",
    "io",
    "pictures",
    "formats",
    "imaging",
    "cells",
    "surface",
    "shapes",
    "operators",
    "interior",
    "forms",
    "terms",
    "algebraic",
    "timestepping",
    "motion",
    "output",
    "solving",
    "models",
    "cli",
]
PAGES = [page for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))] if page.exists()]


def imported(path):
    """Other packages by name, and our own layers as rbfloi_par.LAYER."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            base = package[: len(package) + 1 - node.level] if getattr(node, "level", 0) else ()
            parts = ".".join(filter(None, [*base, getattr(node, "module", None), alias.name])).split(".")
            yield ".".join(parts[: 2 if parts[0] == "rbfloi_par" else 1])


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [*(ROOT / "rbfloi_par").glob(f"{layer}/**/*.py"), *(ROOT / "rbfloi_par").glob(f"{layer}.py")]
    forbidden = {f"rbfloi_par.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    forbidden |= {"rbfloi_par.terms"} if layer in ("algebraic", "timestepping") else set()
    forbidden |= {"mpi4py", "petsc4py"} if layer in LAYERS[:3] else set()
    used = {name for path in paths for name in imported(path)}
    assert "rbfloi_par._errors" in used or "rbfloi_par._types" in used
    assert not used & forbidden


@pytest.mark.parametrize("layer", ["algebraic", "timestepping", "output"])
def test_solvers_know_no_kind_of_term(layer):
    """By what the modules hold, under whatever name."""
    paths = (ROOT / "rbfloi_par").glob(f"{layer}/**/*.py")
    modules = [importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)) for path in paths]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    assert len(classes) > 5 and not {kind for kind in classes if issubclass(kind, Term)} - {Term}


def test_every_package_is_a_layer():
    found = {path.stem for path in (ROOT / "rbfloi_par").iterdir() if path.suffix == ".py" or any(path.glob("*.py"))}
    assert {name for name in found if not name.startswith("_")} == set(LAYERS)


def test_drivers_use_the_public_api_alone():
    for path in ROOT.glob("drivers/*.py"):
        assert not re.search(r"from rbfloi_par|\._[a-z]", path.read_text()), path


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    members = [
        name for kind in (rl.Surface, rl.Operators, rl.Interior) for name in vars(kind) if not name.startswith("_")
    ]
    assert not [name for name in [*rl.__all__, *rl.shapes.__all__, *rl.models.__all__, *members] if name not in text]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run_and_print_what_they_say(page, tmp_path):
    source = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    own_file = "import sys\nfrom mpi4py import MPI\nsys.stdout = open(f'{MPI.COMM_WORLD.rank}.txt', 'w')\n"
    launch(2, "-c", own_file + source, cwd=tmp_path)
    for rank in (0, 1):
        printed = (tmp_path / f"{rank}.txt").read_text().splitlines()
        assert not [promise for promise in re.findall(r"# prints (.*)", source) if promise not in printed], printed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


SOURCES = sorted((ROOT / "rbfloi_par").rglob("*.py"))


def test_no_module_reads_anothers_private_attributes():
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_getframe"}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        names = [alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
        assert not {node.attr for node in attributes} - own and not [n for n in names if re.match("_[a-z]", n)], path


def test_no_modules_import_each_other():
    def used(path):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                yield from (
                    p for p in (base.with_suffix(".py"), *(base / f"{a.name}.py" for a in node.names)) if p.is_file()
                )

    assert len(list(graphlib.TopologicalSorter({path: set(used(path)) for path in SOURCES}).static_order())) == len(
        SOURCES
    )
