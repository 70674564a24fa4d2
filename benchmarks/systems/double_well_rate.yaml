# log_rate = -26.6907 (python -m rl_rare.exact)
# A quartic double well whose barrier is 30 kT high.
variables: [x]
potential: 30*(x^2 - 1)^2
start: [-1]
dt: 5e-4
reach: x > 0.8
