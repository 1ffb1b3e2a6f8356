name: wandb
project: jumpcontrol
entity: null
group: null # a sweep's jobs share one
tags: []
mode: auto # online when logged in, else offline
