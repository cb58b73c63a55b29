#!/bin/bash
# A run longer than the time limit: it checkpoints, requeues itself and goes on.
# Edit the lines marked EDIT, then: sbatch requeue.sbatch
# Submitting it again with the same OUTPUT, on any number of nodes, also goes on from the checkpoint.
#SBATCH --job-name=rbfloi-long
#SBATCH --nodes=1                  # EDIT
#SBATCH --ntasks-per-node=32       # EDIT
#SBATCH --time=04:00:00            # EDIT
#SBATCH --signal=USR1@300          # EDIT: seconds of warning; enough for a step and a checkpoint
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv}                              # EDIT
read -ra RUN <<<"${RUN:-stripes --surface torus --nodes 2000000}" # EDIT
OUTPUT=out/long                    # EDIT
MPI=pmix                           # EDIT: one of `srun --mpi=list` that your MPI supports

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
status=0
# A rank that leaves with status 75 must not get the others killed, as some sites would by default.
srun --mpi="$MPI" --kill-on-bad-exit=0 "$VENV/bin/python" -m rbfloi_par run "${RUN[@]}" \
    --output "$OUTPUT" --operators "$OUTPUT/operators.h5" --resume || status=$?
if [ "$status" = 75 ]; then # stopped with a checkpoint
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
