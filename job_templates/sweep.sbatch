#!/bin/bash
# A parameter sweep as a job array. Edit the lines marked EDIT, then: sbatch sweep.sbatch
#SBATCH --job-name=rbfloi-sweep
#SBATCH --array=0-3                # EDIT: one index for each of the VALUES
#SBATCH --nodes=1
#SBATCH --ntasks=4                 # EDIT
#SBATCH --time=01:00:00            # EDIT
set -euo pipefail

# module load openmpi petsc        # EDIT: whatever was loaded when the venv was made
VENV=${VENV:-$HOME/rbfloi_par/.venv}                                 # EDIT
read -ra RUN <<<"${RUN:-gray_scott --surface cyclide --nodes 40000}" # EDIT
PARAMETER=feed                     # EDIT
VALUES=(0.026 0.030 0.035 0.039)   # EDIT

setting=$PARAMETER=${VALUES[$SLURM_ARRAY_TASK_ID]}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A job that is requeued, as after a node has failed, goes on from its checkpoint.
mpiexec -n "$SLURM_NTASKS" "$VENV/bin/python" -m rbfloi_par run "${RUN[@]}" --set "$setting" \
    --output "out/$SLURM_ARRAY_JOB_ID/$setting" --resume
