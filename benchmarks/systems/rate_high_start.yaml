# log_rate = -17.0764 (python -m rl_rare.exact)
# The start is 1.6 kT below the barrier's top, so some paths cross before they ever see the well.
variables: [x]
potential: 20*(x^2 - 1)^2
start: [-0.2]
dt: 5e-4
reach: x > 0.8
