# How often does a particle hop from the left well to the right one? This is the tutorial's system.
#   python -m rl_rare.train env.file=examples/two_wells.yaml
variables: [x, y]
potential: 30*(x^2 + y^2 - 1)^2 + 20*y^2 - 0.5*y
kT: 1
start: [-1, 0]
dt: 0.002
reach: x > 0.8
