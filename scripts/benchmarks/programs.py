"""Five hundred generated equations on 1,000 nodes, each against a spectral solver."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import call, serve, table

COUNT = 500
NODES = 1000
BATCH = 10
ALLOWED = 1e-3  # of a field's size, at any node


def batch(first):
    from generated.programs import Program

    rows = []
    for seed in range(first, first + BATCH):
        program = Program(seed)
        start = time.perf_counter()
        try:
            error, summary = program.error(NODES)
            outcome = {"error": error, "steps": summary["steps"]}
        except Exception as failure:
            outcome = {"error": np.inf, "failure": repr(failure)}
        rows.append({"seed": seed, **outcome, "seconds": time.perf_counter() - start, "program": str(program)})
    return rows


def in_a_process(first):
    try:
        rows = call(__file__, "batch", first)
    except subprocess.CalledProcessError as failure:
        rows = [{"seed": first, "error": np.inf, "failure": f"its batch ended with {failure.returncode}", "seconds": 0}]
    worst = max(rows, key=lambda row: row["error"])
    print(f"from {first}: largest error {worst['error']:.1e}, at seed {worst['seed']}", file=sys.stderr, flush=True)
    return rows


def main():
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        batches = pool.map(in_a_process, range(0, COUNT, BATCH))
        rows = [row for found in batches for row in found]
    errors, seconds = ([row[name] for row in rows] for name in ("error", "seconds"))
    wrong = sum(not error < ALLOWED for error in errors)
    totals = {"programs": len(rows), "wrong": wrong, "median error": np.median(errors), "largest error": max(errors)}
    table("Generated programs", [totals | {"median s": np.median(seconds), "longest s": max(seconds)}])
    table("Least accurate programs", sorted(rows, key=lambda row: -row["error"])[: max(wrong, 5)])
    table("Slowest programs", sorted(rows, key=lambda row: -row["seconds"])[:5])
    sys.exit(wrong > 0)


if __name__ == "__main__":
    serve(globals())
