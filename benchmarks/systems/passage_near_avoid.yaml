# log_prob = -16.0150 (python -m rl_rare.exact)
# The start is a single step's noise from avoid, so most paths end at once.
variables: [x]
potential: 15*(x^2 - 1)^2
start: [-0.86]
dt: 0.001
reach: x > 0.8
avoid: x < -0.9
