# log_prob = -7.9990 (python -m rl_rare.exact)
# Paths wait long in a deep well, and then seldom leave it over the higher barrier.
variables: [x]
potential: -9*cos(pi*x) + 4*x
start: [0]
dt: 5e-4
reach: x > 1.6
avoid: x < -1.6
