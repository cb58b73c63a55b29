"""Processes that `multiprocessing` starts, such as the workers of a sweep.

They inherit the variables by which a launcher tells a rank its place in the job. With those, MPI would take the worker
for that rank, which has started already, and would abort or hang. Without them it is a job of one rank.
"""

import multiprocessing
import os

_OF_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_pmix", "SLURM_STEP")


def leave_the_job_if_a_worker() -> None:
    """Before MPI starts. A spawned worker imports the user's script before it knows its parent."""
    if multiprocessing.parent_process() or getattr(multiprocessing.current_process(), "_inheriting", False):
        for name in [name for name in os.environ if name.startswith(_OF_LAUNCHERS)]:
            del os.environ[name]
