# log_rate = -11.4327 (python -m rl_rare.exact)
# No potential. The likeliest escapes leave the x axis, above it or below.
variables: [x, y]
force: [x - x^3 - 10*x*y^2, -(1 + x^2)*y]
kT: 0.015
start: [-1, 0]
dt: 0.02
reach: x > 0.7
