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
