# log_prob = -13.7022 (python -m rl_rare.exact)
# A bead must touch a far level soon, and without first dipping below a near one.
variables: [x]
potential: x^2/2
start: [0]
dt: 0.005
horizon: 1.5
reach: x > 5
avoid: x < -0.5
