#!/bin/bash
# sbatch cluster.sbatch DATA RESULTS [REPLICATES], from this folder. Adjust the sizes to your site.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
# Slurm starts a preempted job again, and warns the tasks two minutes before the time limit.
#SBATCH --requeue
#SBATCH --signal=TERM@120
#SBATCH --open-mode=append

# JAX gives each task the GPU with its local number, so every task must see all of its node's GPUs.
# A proxy can keep the tasks from reaching the first one.
unset HTTP_PROXY HTTPS_PROXY http_proxy https_proxy
srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" python cluster.py "$@"
status=$?

# After SIGTERM (143) or SIGKILL (137), queue the job again, at most 20 times. An error in the
# script would only come back. scancel ends this shell too, so a cancelled job stays cancelled.
if [[ $status =~ ^(137|143)$ ]] && ((${SLURM_RESTART_COUNT:-0} < 20)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
