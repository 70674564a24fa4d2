# log_prob = -17.3667 (python -m rl_rare.exact)
# Diffusion with a drift stays inside a box, and ends by the wall that it is pushed away from.
variables: [x]
force: [-3]
start: [0]
dt: 0.002
horizon: 3
avoid: abs(x) > 1
target: x > 0.7
