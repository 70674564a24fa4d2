# How often does a solute cross a membrane, given its free energy and diffusion along the normal?
#   python -m rl_rare.train env=custom env.file=examples/membrane/system.yaml
# The units are nm, ns and kJ/mol. The two profiles are invented.
variables: [z]
tables: {G: pmf.xvg, D: diffusion.csv}
potential: G(z)
diffusion: D(z)
kT: 2.494
start: [0]
dt: 0.001
reach: z > 2.2
