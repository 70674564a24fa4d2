# The best estimate. Rules apply in order where every `when` holds; the user's own keys win.
# `when` may test system, env (ours or outside), agent, approximator (grid or mlp),
# horizon (finite, long or passage), groups (one or several), under a horizon the explorer (cells or
# heat), and in the long-time limit the training rule.
- when: {horizon: finite, approximator: grid}
  set:
    training:
      forces: 4
      optimizer: SGD
      per_visit: true
      stages:
        - {reward: guide, updates: 300, force_rate: 0.1, value_rate: 0.4}
        - {reward: soft, updates: 300, force_rate: 0.1, value_rate: 0.3, decay: 200}
- when: {horizon: finite, explorer: cells}
  set:
    training:
      forces: 1
      stages:
        - {reward: soft, updates: 160, force_rate: 0.2, value_rate: 0.5}
        - {reward: soft, updates: 240, force_rate: 0.1, value_rate: 0.3, decay: 100}
- when: {horizon: finite, groups: several}
  set:
    training: {forces: 2}
- when: {horizon: finite, approximator: mlp}
  set:
    training:
      forces: 2
      optimizer: Soap
      stages:
        - {reward: guide, updates: 500, force_rate: 6.0e-3, value_rate: 1.0e-2}
        - {reward: soft, updates: 500, force_rate: 6.0e-3, value_rate: 1.0e-2, decay: 30}
- when: {horizon: passage, approximator: grid}
  set:
    training:
      forces: 1
      optimizer: SGD
      per_visit: true
      stages:
        - {reward: exact, updates: 30, force_rate: 0.2, value_rate: 0.5}
        - {reward: exact, updates: 30, force_rate: 0.2, value_rate: 0.4, decay: 20}
- when: {horizon: passage, approximator: mlp}
  set:
    training:
      forces: 2
      optimizer: Soap
      stages:
        # Paths wait for long in shallow wells, where any noise in the force is paid at each step.
        - {reward: exact, updates: 500, force_rate: 1.5e-3, value_rate: 4.0e-3}
        - {reward: exact, updates: 300, force_rate: 1.5e-3, value_rate: 4.0e-3, decay: 20}
- when: {horizon: finite, env: outside}
  set:
    training: {forces: 2}
# The long-time default, least squares, has no rates.
- when: {rule: gradient, approximator: grid}
  set:
    training: {optimizer: SGD, per_visit: true, force_rate: 0.1, value_rate: 0.5}
- when: {rule: gradient, approximator: mlp}
  set:
    training: {optimizer: Soap, force_rate: 3.0e-3, value_rate: 3.0e-3}
- when: {rule: online}
  set:
    training: {force_rate: 0.1, value_rate: 0.01, reward_rate: [1.0e-5, 1.0e-6]}
- when: {rule: online, approximator: mlp}
  set:
    training: {force_rate: 1.0e-4, value_rate: 1.0e-3}
