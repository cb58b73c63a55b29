"""MPI: the partition, halos, exchanges between ranks, failing together, and pickling for the workers of a sweep."""

from .._workers import leave_the_job_if_a_worker

leave_the_job_if_a_worker()  # again, for one that was forked after the package had been imported
