# How likely is a gene that activates itself to have switched on after ten lifetimes of its protein?
#   python -m rl_rare.train env=custom env.file=examples/genetic_switch.yaml
# This is the chemical Langevin equation, with one noise for each reaction: synthesis and decay.
variables: [n]
parameters: {basal: 50, induced: 400, K: 230}
drift: [basal + induced*n^4/(K^4 + n^4) - n]
noise: [[sqrt(basal + induced*n^4/(K^4 + n^4)), -sqrt(n)]]
start: [50]
dt: 0.05
horizon: 10
target: n > 300
