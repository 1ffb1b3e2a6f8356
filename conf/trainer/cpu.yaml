accelerator: cpu
devices: 1
strategy: auto
precision: null # the method's own
threads: null # one, unless the problem is large
checkpoint_seconds: 15
log_every_n_steps: null # in iterations; about 200 rows a run
enable_progress_bar: null
max_time: null
detect_anomaly: false
