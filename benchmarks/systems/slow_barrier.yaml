# log_rate = -13.7534 (python -m rl_rare.exact)
# A double well whose diffusion coefficient drops to a fifth at the top.
variables: [x]
potential: 15*(x^2 - 1)^2
diffusion: 1 - 0.8*exp(-4*x^2)
start: [-1]
dt: 0.001
reach: x > 0.8
