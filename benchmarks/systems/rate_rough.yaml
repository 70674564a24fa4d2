# log_rate = -12.6049 (python -m rl_rare.exact)
# Ripples of 3 kT from crest to trough cover a barrier of 14 kT.
variables: [x]
potential: 14*(x^2 - 1)^2 + 1.5*cos(22*x)
start: [-1]
dt: 2e-4
reach: x > 0.9
