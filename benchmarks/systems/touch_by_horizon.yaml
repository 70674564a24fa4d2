# log_prob = -16.3485 (python -m rl_rare.exact)
# A bead in a harmonic trap strays six thermal widths, at any step up to the horizon.
variables: [x]
potential: x^2/2
start: [0]
dt: 0.01
horizon: 5
reach: x > 6
