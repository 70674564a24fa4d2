# log_prob = -11.8581 (python -m rl_rare.exact)
# The noise grows tenfold from the left of the trap to its right, and the target is on the quiet side.
variables: [x]
drift: [-x]
noise: [1.1 + 0.9*tanh(2*x)]
start: [0.5]
dt: 0.005
horizon: 3
target: x < -1
