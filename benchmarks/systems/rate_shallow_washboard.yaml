# log_rate = -14.6476 (python -m rl_rare.exact)
# Ten wells of an uphill washboard, so shallow that a path often goes straight back.
variables: [x]
potential: -2.2*cos(2*pi*x) + 1.3*x + 20*exp(-4*(x + 1))
start: [0]
dt: 0.0003
reach: x > 9.9
