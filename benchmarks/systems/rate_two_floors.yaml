# log_rate = -11.1946 (python -m rl_rare.exact)
# A slow x has two wells of its own, and the barrier in y is lower from one of them.
variables: [x, y]
potential: (16 - 4*tanh(x))*(y^2 - 1)^2 + 2*(x^2 - 1)^2
friction: [40, 1]
start: [-1, -1]
dt: 0.003
reach: y > 0.8
