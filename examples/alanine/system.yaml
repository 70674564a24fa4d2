# Alanine dipeptide in vacuum, from C7eq to C7ax. build.py wrote the structure.
name: alanine
molecule:
  structure: structure.pdb
  forcefield: amber99sbildn.xml
  constraints: none
  temperature: 450
  friction: 10
dt: 0.001
features:
  phi: dihedral(2, 7, 9, 10)
  psi: dihedral(7, 9, 10, 17)
reach: 40*deg < phi < 90*deg
