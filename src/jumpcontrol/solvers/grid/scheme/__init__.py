"""The discrete equation: a Markov chain on the nodes of a grid."""
