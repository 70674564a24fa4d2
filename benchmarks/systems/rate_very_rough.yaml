# log_rate = -10.7926 (python -m rl_rare.exact)
# A double well with 2.5 kT + 1.2 kT of roughness, whose dips are wells themselves.
variables: [x]
potential: 10*(x^2 - 1)^2 + 2.5*sin(23*x) + 1.2*cos(41*x + 1)
start: [-1]
dt: 0.00006
reach: x > 0.9
