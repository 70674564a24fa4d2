# log_rate = -13.1486 (python -m rl_rare.exact)
# A made-up surface over two torsions, on a periodic grid in PLUMED's layout. kJ/mol, radians and ps.
variables: [phi, psi]
tables: {F: torsions_fes.dat}
potential: F(phi, psi)
period: {phi: [-pi, pi], psi: [-pi, pi]}
kT: 2.494
diffusion: [0.3, 0.5]
start: [-1.5, 1]
dt: 0.005
reach: (phi - 1.4)^2 + (psi + 0.9)^2 < 0.25
