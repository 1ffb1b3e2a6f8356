# The run folder's metrics.csv and metrics.json alone.
name: csv
