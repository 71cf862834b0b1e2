# Run with `hil campaign configs/paper-vs-hil.yaml`.
title: The paper's method and ours
notes: |
  paper: Theorem 1's five elements, then the greedy set. expected: Theorem 1's thirteen throughout.
  greedy: five unambiguous elements, then the greedy set. scan: all 49.
  efficient: a preliminary stage as short as ambiguity allows, the optimal set, weighted dwells.
rig: mock.yaml
backend: mock
snr_db: 0
sweep:
  method: [paper, expected, greedy, efficient, scan]
  count: [13]
  estimator: [ml]
  samples: [1024, 4096]
  source: {random: 500, polar_deg: 60}
