# log_rate = -15.1698 (python -m rl_rare.exact)
# A metastable cubic well of 18 kT. Beyond reach the potential falls without bound.
variables: [x]
potential: 54*x^2 - 36*x^3
start: [0]
dt: 5e-4
reach: x > 1.6
