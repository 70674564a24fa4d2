# log_prob = -23.1850 (python -m rl_rare.exact)
# The Feller process, whose noise vanishes at zero, far above its mean.
variables: [x]
drift: [2*(1 - x)]
noise: [0.5*sqrt(abs(x))]
start: [1]
dt: 0.005
horizon: 2
target: x > 3.5
