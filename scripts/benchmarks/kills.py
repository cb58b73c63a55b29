"""Kill a run twenty times at random moments, resume it on other rank counts, and compare with a whole run."""

import contextlib
import os
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import serve, table
from support import finish, start

import rbfloi_par as rl

RUN = (
    "-m rbfloi_par run turing --surface sphere --nodes 1000 --scheme sbdf2 --dt 0.1 --t-end 400 --save-every 2 --resume"
)


def kill_session(job):
    """The launcher and its ranks, which have process groups of their own, with no chance to tidy up."""
    for process in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(ProcessLookupError):
            if os.getsid(int(process)) == job.pid:
                os.kill(int(process), signal.SIGKILL)


def main():
    random, torn = np.random.default_rng(0), 0
    with tempfile.TemporaryDirectory() as folder:
        whole, pieces = Path(folder, "whole"), Path(folder, "pieces")
        finish(start(1, *RUN.split(), "--output", whole))
        for kill in range(20):
            # A checkpoint at every step makes most kills land in the middle of a write.
            job = start(1 + kill % 3, *RUN.split(), "--output", pieces, "--checkpoint-every", 0, RBFLOI_QUIET="")
            next(line for line in job.stderr if "at t =" in line)
            time.sleep(random.uniform(0, 1))
            kill_session(job)
            finish(job, -signal.SIGKILL)
            torn += any(pieces.rglob("*.partial"))
        reached = rl.load(pieces).t
        # On a busy machine, ranks that spin while they wait would take turns on one core, and crawl.
        finish(start(2, *RUN.split(), "--output", pieces, OMPI_MCA_mpi_yield_when_idle="1"))
        a, b = rl.load(whole), rl.load(pieces)
    row = {"kills": 20, "during a write": torn, "t after them": reached, "same frame times": a.times == b.times}
    table("Kills", [row | {"largest difference": abs(a.fields["u"] - b.fields["u"]).max()}])


if __name__ == "__main__":
    serve(globals())
