# One Slurm array task a job. A task that runs out of time is queued again and goes on from its checkpoint.
defaults:
  - submitit_slurm
  - _self_

timeout_min: 60
cpus_per_task: 1
mem_gb: 4
max_num_timeout: 20
