# log_prob = -17.3314 (in closed form; python -m benchmarks.exact files)
# Two trapped beads on a spring, one cold and one hot, from their steady state. The cold one strays.
variables: [x, y]
potential: x^2/2 + y^2/2 + (x - y)^2
kT: [0.3, 3]
start: [0, 0]
equilibrate: 4
dt: 0.01
horizon: 1
target: x > 4
