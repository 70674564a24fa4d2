# log_prob = -21.1221 (python -m rl_rare.exact)
# A protein is made at a steady rate and decays: a chemical Langevin equation with two reactions.
variables: [n]
parameters: {birth: 300, decay: 1}
drift: [birth - decay*n]
noise: [[sqrt(birth), -sqrt(decay*abs(n))]]
start: [300]
dt: 0.005
horizon: 2
target: n > 410
