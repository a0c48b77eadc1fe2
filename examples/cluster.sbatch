#!/bin/bash
# sbatch cluster.sbatch DATA_FOLDER RESULTS_FOLDER, from this folder. Adjust the sizes to your site.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00

# JAX gives each task the GPU with its local number, so every task must see all of its node's GPUs.
# A proxy can keep the tasks from reaching the first one.
unset HTTP_PROXY HTTPS_PROXY http_proxy https_proxy
srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" python cluster.py "$@"
