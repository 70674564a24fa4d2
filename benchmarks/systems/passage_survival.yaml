# log_prob = -12.5324 (python -m rl_rare.exact)
# Free diffusion stays inside a box for many times longer than it usually does.
variables: [x, y]
force: [0, 0]
start: [0, 0]
dt: 0.004
horizon: 4
avoid: abs(x) > 1 or abs(y) > 1.5
