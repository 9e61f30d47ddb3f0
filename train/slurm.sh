#!/bin/sh
# sbatch train/slurm.sh CONF --data FIELDS [flags of nowcast train]
# One task for each GPU. Submit it again to continue a job that ran out of time.
#SBATCH --job-name=nowcast-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
exec srun --kill-on-bad-exit=1 nowcast train --device cuda --resume "$@"
