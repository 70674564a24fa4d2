# log_rate = -1.6171 (python -m rl_rare.exact)
# A barrier of 2 kT: the crossing itself takes a good part of the mean time.
variables: [x]
potential: 2*(x^2 - 1)^2
start: [-1]
dt: 0.002
reach: x > 0.9
