# log_rate = -17.10011 (python -m rl_rare.exact)
# A fifth of the paths go straight over a steep wall, and the rest through a remote gap in it.
variables: [x, y]
potential: (17 - 10*exp(-2*(y - 5)^2))*exp(-4*x^2) + 2*(x^2 - 1.5)^2/(1 + x^2) + 0.5*x^2 + 0.25*y^2
start: [-1.2, 0]
dt: 0.002
reach: x > 1
