# Algorithm 1 of the paper. docs/paper-method.md explains its settings; conf/paper/ has those that reproduce its tables.
name: paper
