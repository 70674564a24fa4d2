# log_rate = -9.2735 (python -m rl_rare.exact)
# An egg box in a bowl: about twenty shallow wells, and many routes through them.
variables: [x, y]
potential: -3*cos(2*pi*x) - 3*cos(2*pi*y) + 0.9*(x^2 + y^2) + 0.4*x*y
start: [0, 0]
dt: 0.0015
reach: x > 2.8
