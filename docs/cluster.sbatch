#!/bin/bash
# A sample for Slurm, which we have not run. The script must call load and autosave.
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=64
#SBATCH --time=12:00:00
# SIGTERM reaches the ranks 15 minutes before the end: time for a step and a checkpoint.
#SBATCH --signal=TERM@900
#SBATCH --requeue

export OMP_NUM_THREADS=1
srun python simulation.py
status=$?
if [ "$status" = 143 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
