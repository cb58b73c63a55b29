"""Timing, launching and tables, for the benchmark suites."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "out" / "benchmarks"
ENVIRONMENT = dict(os.environ)  # from before MPI starts in this process


def timed(action, repeats=3, patience=6.0):
    """The median time and the last result. One run stands for a case that takes longer than `patience`."""
    times = []
    while len(times) < repeats and (not times or times[0] < patience):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def call(script, function, *arguments, ranks=0, python=sys.executable, **variables):
    """A function of a script that ends in `serve`, in a fresh process or MPI job."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    command = [*launcher, str(python), str(script), function, json.dumps(arguments)]
    done = subprocess.run(
        command, env=ENVIRONMENT | variables, stdout=subprocess.PIPE, text=True, check=True, timeout=3600
    )
    return json.loads(done.stdout.rpartition("RESULT")[2].splitlines()[0])


def release_path(commit):
    """A PYTHONPATH that has the package as it was at this commit, and the present scripts and tests."""
    source = OUTPUT / "releases" / commit
    if not source.exists():
        archive = subprocess.run(["git", "archive", commit, "rbfloi_par"], cwd=ROOT, capture_output=True, check=True)
        source.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    return os.pathsep.join(map(str, [source, Path(__file__).parent, ROOT / "tests", ROOT / "drivers"]))


def serve(functions):
    """Run what `call` asked for, or else `main`."""
    if len(sys.argv) == 1:
        OUTPUT.mkdir(parents=True, exist_ok=True)
        functions["main"]()
    elif (result := functions[sys.argv[1]](*json.loads(sys.argv[2]))) is not None:
        print("RESULT" + json.dumps(result), flush=True)


def table(title, rows):
    """Print rows of dicts as Markdown, and keep them as JSON."""
    (OUTPUT / f"{title.lower().replace(' ', '_')}.json").write_text(json.dumps(rows, indent=1))
    columns = list(dict.fromkeys(name for row in rows for name in row))
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        cells = (row.get(name, "") for name in columns)
        print(
            f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True
        )
