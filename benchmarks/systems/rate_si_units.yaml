# log_rate = -15.1470 (python -m rl_rare.exact)
# A micron bead in water hops between two optical traps. Metres, seconds and joules.
variables: [x]
parameters: {depth: 1.1e-19, width: 1.5e-7, apart: 3e-7}
potential: -depth*(exp(-(x - apart)^2/(2*width^2)) + exp(-(x + apart)^2/(2*width^2)))
kT: 4.11e-21
friction: 9.4e-9
start: [-3e-7]
dt: 5e-5
reach: x > 2.5e-7 or x < -6e-7
