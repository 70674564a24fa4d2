# log_rate = -15.4744 (python -m rl_rare.exact)
# Two deep wells, joined directly and by way of a shallow third (Metzner, Schütte, Vanden-Eijnden).
variables: [x, y]
potential: >
  3*exp(-x^2 - (y - 1/3)^2) - 3*exp(-x^2 - (y - 5/3)^2)
  - 5*exp(-(x - 1)^2 - y^2) - 5*exp(-(x + 1)^2 - y^2) + 0.2*x^4 + 0.2*(y - 1/3)^4
kT: 0.15
start: [-1, 0]
dt: 0.01
reach: (x - 1)^2 + y^2 < 0.3^2
