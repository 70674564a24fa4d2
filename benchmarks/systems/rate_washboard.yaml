# log_rate = -13.5280 (python -m rl_rare.exact)
# A tilted washboard with two wells in a period. The other well is reached forwards or backwards.
variables: [phase]
force: [-16*sin(2*phase) + 0.4]
period: {phase: 2*pi}
start: [0]
dt: 0.002
reach: cos(phase) < -0.95
