# log_prob = -23.1345 (in closed form; python -m benchmarks.exact files)
# One noise drives the first of five variables, and each of the others follows the one before it.
variables: [a, b, c, d, e]
drift: [-a, 2*(a - b), 2*(b - c), 2*(c - d), 2*(d - e)]
noise: [1, 0, 0, 0, 0]
start: [0, 0, 0, 0, 0]
dt: 0.01
horizon: 5
target: e > 3
