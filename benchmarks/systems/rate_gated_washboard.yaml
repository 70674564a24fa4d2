# log_rate = -12.2448 (python -m rl_rare.exact)
# A washboard whose barriers depend on a slow y, which paths remember from well to well.
variables: [x, y]
potential: -2.8*cos(2*pi*x)*(1 + 0.2*y) + 1.4*x + 20*exp(-4*(x + 1)) + 0.8*y^2
start: [0, 0]
dt: 0.001
reach: x > 6.9
