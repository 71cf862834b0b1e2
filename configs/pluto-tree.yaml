# A 7x7 array on a two-channel ADALM-Pluto, with a tree of seven eight-way SCPI switches.
# Paths in this file are relative to it.

array:
  size: [7, 7]
  spacing_mm: 62.4  # centre to centre; over half a wavelength, directions become ambiguous
  reference: [0, 0]
  # disabled: [[1, 0]]  # elements to leave out

radio:
  driver: pluto
  uri: ip:127.0.0.1:30431  # REPLACE with your radio's address, such as ip:192.168.2.1
  # serial: "1044..."  # refuse any other radio
  carrier_hz: 2.4 GHz
  sample_rate_hz: 2.5 MHz
  gain_db: 30  # always manual; calibrate again after changing it

switch:
  driver: scpi
  port: /dev/ttyUSB0  # REPLACE with your switch's port, such as COM3 or socket://HOST:PORT
  baud: 115200
  settle_ms: 1  # waited after each move is confirmed; relays that confirm early need 15 to 30

# A row per path: x, y, receiver, and the switch channels to close (305 is port 5 of switch 3).
# Receiver 0 stays on the reference element; a tree of switches feeds receiver 1.
wiring: pluto-tree.csv

pilot:
  kind: tone  # or zadoff_chu, or unknown
  offset_hz: 156.25 kHz  # above the carrier, and well away from DC

# Uncomment to send the pilot from this radio. Make sure that you may transmit there.
# transmitter:
#   gain_db: -30

acquisition:
  preliminary: {count: 5, samples: 2048}  # samples are per stage, shared among its dwells
  main: {count: 13, samples: 8192, method: greedy}
  estimator: ml  # or music
  # range_m: 2  # the source's distance, where it is close enough to curve the wavefront

calibration: pluto-tree.calibration.json  # made by `hil calibrate`; none runs uncalibrated

# What the mock radio and `hil emulate` see. Real hardware ignores this section.
mock:
  source: {azimuth_deg: 30, polar_deg: 60}
  snr_db: 10  # per sample and element
  seed: 0
  random_phases: true  # like real cables, so the emulated rig needs calibrating too
  gain_error_db: 2
