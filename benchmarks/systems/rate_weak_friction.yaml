# log_rate = -11.6858 (python -m rl_rare.exact)
# The energy diffuses slowly. A path that crosses the barrier often swings back before it settles.
variables: [x]
potential: (x^2 - 1)^2
mass: 1
friction: 0.06
kT: 0.1
start: [-1]
dt: 0.08
reach: x > 0 and (x^2 - 1)^2 + v_x^2/2 < 0.5
