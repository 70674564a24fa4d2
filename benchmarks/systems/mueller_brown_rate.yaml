# log_rate = -61.9094 (python -m rl_rare.exact)
# From the second deepest Müller-Brown well to the deepest, through the shallow one between them.
variables: [x, y]
potential: >
  -200*exp(-(x - 1)^2 - 10*y^2) - 100*exp(-x^2 - 10*(y - 0.5)^2)
  - 170*exp(-6.5*(x + 0.5)^2 + 11*(x + 0.5)*(y - 1.5) - 6.5*(y - 1.5)^2)
  + 15*exp(0.7*(x + 1)^2 + 0.6*(x + 1)*(y - 1) + 0.7*(y - 1)^2)
start: [0.63, 0.03]
dt: 1e-4
reach: U < -145
