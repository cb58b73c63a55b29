import os
from pathlib import Path

import pytest

import rbfloi_par as rl


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("RBFLOI_TEST_DATA")
    if not folder:
        pytest.skip("RBFLOI_TEST_DATA does not name the folder of public surfaces (see docs/contributing.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def sphere():
    """Operators on 600 nodes, where harmonics up to degree 3 have no spatial error."""
    return rl.Operators(rl.shapes.sphere(600))


@pytest.fixture
def petsc_options():
    from rbfloi_par.parallel.world import PETSc

    options, names = PETSc.Options(), []

    def set_options(**values):
        for name, value in values.items():
            options.setValue(name, value)
            names.append(name)

    yield set_options
    for name in names:
        options.delValue(name)


SLOW_FILES = ("test_commands", "test_parallel", "test_clusters", "test_resampling", "test_awkward_sampling")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Quick are the first case of each test, unless it launches jobs, reads public data or is in a slow file."""
    seen = set()
    for item in items:
        names = item.function.__code__.co_names
        is_slow = (
            item.path.stem in SLOW_FILES
            or "data" in item.fixturenames
            or {"launch", "script", "start", "rbfloi"} & set(names)
        )
        if not is_slow and item.function not in seen:
            item.add_marker(pytest.mark.quick)
        seen.add(item.function)
