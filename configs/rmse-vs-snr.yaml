title: RMSE against SNR
rig: mock.yaml
backend: mock
calibration: exact
sweep:
  method: [greedy, expected, scan]
  snr_db: [-10, -5, 0, 5, 10]
  source: {random: 200, polar_deg: 60}
