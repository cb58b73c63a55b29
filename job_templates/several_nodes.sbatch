#!/bin/bash
# A large run on several nodes. Edit the lines marked EDIT, then: sbatch several_nodes.sbatch
# The venv and the output must be on a file system that all nodes share. Give the surface as HDF5 or NPY.
#SBATCH --job-name=rbfloi
#SBATCH --nodes=4                  # EDIT: allow 5 kB a surface node, and 300 MB a rank
#SBATCH --ntasks-per-node=32       # EDIT
#SBATCH --time=04:00:00            # EDIT
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv}                              # EDIT
read -ra RUN <<<"${RUN:-turing --surface torus --nodes 10000000}" # EDIT
MPI=pmix                           # EDIT: one of `srun --mpi=list` that your MPI supports

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A job that is requeued, as after a node has failed, goes on from its checkpoint.
srun --mpi="$MPI" --kill-on-bad-exit "$VENV/bin/python" -m rbfloi_par run "${RUN[@]}" \
    --output "out/$SLURM_JOB_ID" --resume
