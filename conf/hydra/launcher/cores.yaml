# One job on each core of this machine.
defaults:
  - joblib
  - _self_

n_jobs: -1
batch_size: 1
pre_dispatch: n_jobs
