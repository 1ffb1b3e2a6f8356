# Algorithm 1 of the paper. docs/paper-method.md explains its settings, and conf/paper/ has the paper's own.
name: paper
