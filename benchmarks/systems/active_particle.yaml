# log_prob = -21.0303 (python -m rl_rare.exact)
# A trapped particle that feels noise only through its propulsion a.
variables: [x, a]
drift: [-x + a, -2*a]
noise: [0, 2]
start: [0, 0]
dt: 0.01
horizon: 4
target: x > 3.5
