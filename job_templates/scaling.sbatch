#!/bin/bash
# Strong scaling: one problem on 1, 2, 4, … ranks. Edit the lines marked EDIT, then: sbatch scaling.sbatch
#SBATCH --job-name=rbfloi-scaling
#SBATCH --nodes=1                  # EDIT
#SBATCH --ntasks-per-node=32       # EDIT
#SBATCH --exclusive
#SBATCH --time=02:00:00            # EDIT
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv}                                                   # EDIT
read -ra RUN <<<"${RUN:-heat --surface torus --nodes 1000000 --scheme bdf2 --dt 0.05}" # EDIT

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
study=out/$SLURM_JOB_ID
# A small run first, so that compiling the kernels is not timed.
mpiexec -n 1 "$VENV/bin/python" -m rbfloi_par run heat --surface sphere --nodes 500 --output "$study/warm-up" --overwrite
# A job that is requeued starts afresh, since the time of a resumed run would mean nothing.
for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    mpiexec -n "$ranks" "$VENV/bin/python" -m rbfloi_par run "${RUN[@]}" --output "$study/ranks-$ranks" --overwrite
done

"$VENV/bin/python" - "$study" <<'PY' | tee "$study/scaling.txt"
import json, pathlib, sys

runs = [json.loads(path.read_text()) for path in pathlib.Path(sys.argv[1]).glob("ranks-*/summary.json")]
totals = dict(sorted((run["ranks"], sum(phase["seconds"] for phase in run["phases"].values())) for run in runs))
print("ranks  seconds  efficiency")
for ranks, seconds in totals.items():
    print(f"{ranks:5}  {seconds:7.1f}  {totals[1] / seconds / ranks:10.0%}")
PY
