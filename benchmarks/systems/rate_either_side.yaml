# log_rate = -14.5682 (python -m rl_rare.exact)
# A well with a barrier on each side. About a quarter of the escapes take the higher one.
variables: [x]
potential: -9*cos(pi*x) + 0.5*x
start: [0]
dt: 5e-4
reach: abs(x) > 1.7
