system: custom
finished: true
chosen:
  approximator: mlp
  training.paths: 32
  training.forces: 1
  training.heat: 2.0
  training.max_steps: 250000000.0
  training.stages: [{reward: guide, updates: 87, window: 0.25, force_rate: 0.02, value_rate: 0.01},
    {reward: soft, updates: 62, window: 0.25, force_rate: 0.02, value_rate: 0.01,
      decay: 3.75}]
  training.strength: 22.54993703158751
versions:
  rl_rare: 0.1.0
  python: 3.11.7
  torch: 2.13.0+cpu
  numpy: 2.4.6
  numba: 0.68.1
  sympy: 1.14.0
  gymnasium: 1.4.0
