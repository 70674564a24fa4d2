# log_rate = -10.1742 (python -m rl_rare.exact)
# Two ways round a ring-shaped valley. The higher one is wider, and still carries a good share.
variables: [x, y]
potential: (26 - 10*tanh(2*y))*(x^2 + y^2 - 1)^2 + 13*y^2/(x^2 + y^2 + 0.05) + 0.7*y
start: [-1, 0]
dt: 0.001
reach: (x - 1)^2 + y^2 < 0.04
