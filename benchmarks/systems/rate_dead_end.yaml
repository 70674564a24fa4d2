# log_rate = -15.1243 (python -m rl_rare.exact)
# One path in twenty or so first falls into a deep well on the far side, which holds most of the time.
variables: [x]
potential: >
  -6*cos(2*pi*x) + 3*exp(-30*(x + 0.5)^2) - 7*exp(-12*(x + 1)^2) + 200*step(-x - 1.2)*(x + 1.2)^2
start: [0]
dt: 2e-4
reach: x > 0.9
