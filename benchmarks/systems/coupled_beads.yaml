# log_prob = -18.9795 (python -m rl_rare.exact)
# Correlated noise, and a stretch that begins in the tail of the equilibrium density.
variables: [x, y]
potential: x^2 + y^2/2
diffusion: [[1, 0.6], [0.6, 1]]
start: [0, 0]
equilibrate: 10
dt: 0.01
horizon: 0.5
target: y - x > 7
