#!/bin/bash
# Heartbeats of a CellML model on your own atrium. Edit the lines marked EDIT, then: sbatch heart.sbatch
# If the time runs out, submit it again: it goes on from its checkpoint, on any number of nodes.
#SBATCH --job-name=rbfloi-heart
#SBATCH --nodes=1                  # EDIT
#SBATCH --ntasks-per-node=32       # EDIT: one rank a core, and 5,000 surface nodes a rank or more
#SBATCH --time=01:00:00            # EDIT: a second of fibrillation on 200,000 nodes takes about a core-hour
#SBATCH --signal=USR1@120
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv} # EDIT
CELL=${CELL:-courtemanche.cellml}    # EDIT
# EDIT: the surface, in millimetres, and the pacing
read -ra RUN <<<"${RUN:---surface atrium.pts --scale 1e-3 --spacing 0.17 --set beats=3 --set prepace=100}"
OUTPUT=out/heart                     # EDIT
MPI=pmix                             # EDIT: one of `srun --mpi=list` that your MPI supports

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
srun --mpi="$MPI" --kill-on-bad-exit=0 "$VENV/bin/python" -m rbfloi_par run monodomain --cell "$CELL" "${RUN[@]}" \
    --output "$OUTPUT" --save-every 5 --resume
