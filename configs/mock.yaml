# The simulated 7x7 rig: two receivers, one fixed on the centre. It needs no hardware.
# Paths in this file are relative to it.

array:
  size: [7, 7]
  spacing_mm: 62.4  # centre to centre; over half a wavelength, directions become ambiguous
  reference: [0, 0]
  # disabled: [[1, 0]]  # elements to leave out

radio:
  driver: mock
  carrier_hz: 2.4 GHz
  sample_rate_hz: 2.5 MHz
  gain_db: 30  # always manual; calibrate again after changing it

switch:
  driver: mock

# A row per path: x, y, receiver, and the switch channels to close (305 is port 5 of switch 3).
# Receiver 0 stays on the reference element; a tree of switches feeds receiver 1.
wiring: mock.csv

pilot:
  kind: tone  # or zadoff_chu, or unknown
  offset_hz: 156.25 kHz  # above the carrier, and well away from DC

acquisition:
  preliminary: {count: 5, samples: 2048}  # samples are per stage, shared among its dwells
  main: {count: 13, samples: 8192, method: greedy}
  estimator: ml  # or music
  # range_m: 2  # the source's distance, where it is close enough to curve the wavefront

calibration: none  # or a table made by `hil calibrate`

# What the mock radio and `hil emulate` see. Real hardware ignores this section.
mock:
  source: {azimuth_deg: 30, polar_deg: 60}
  snr_db: 10  # per sample and element
  seed: 0
  # random_phases: true  # give each path its own phase, to try calibration
