# log_rate = -14.7371 (python -m rl_rare.exact)
# Paths leave the first well over 10 kT, and then wait far longer in a second one, 19 kT deep.
variables: [x]
potential: -6*cos(2*pi*x) - 7*exp(-12*(x - 1)^2) + 2*exp(-12*x^2) + 60*step(-x)*x^2
start: [0]
dt: 2e-4
reach: x > 1.9
