#!/bin/bash
# A named model on one node. Edit the lines marked EDIT, then: sbatch one_node.sbatch
#SBATCH --job-name=rbfloi
#SBATCH --nodes=1
#SBATCH --ntasks=32                # EDIT: one rank a core, and 5,000 surface nodes a rank or more
#SBATCH --time=01:00:00            # EDIT
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv}                                   # EDIT
read -ra RUN <<<"${RUN:-turing --surface double_torus --nodes 200000}" # EDIT

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A job that is requeued, as after a node has failed, goes on from its checkpoint.
mpiexec -n "$SLURM_NTASKS" "$VENV/bin/python" -m rbfloi_par run "${RUN[@]}" --output "out/$SLURM_JOB_ID" --resume
