# null means: the input file's value, or else the scenario's. The paper's are given in brackets.
# power, antenna_power, total_power and noise also take text such as 20dBm, which becomes watts.
system:
  rf_chains: null            # N per RRH [2]
  power: null                # transmit power limit, one value or one per RRH [10]
                             # under min_power, inf is allowed for fully digital RRHs of infinite capacity
  power_dbm: null            # instead of power, which is then in watts
  snr_db: null               # instead of power: 10 log10(power / noise)
  capacity: null             # fronthaul in bit/s/Hz, one value or one per RRH; inf is allowed [5]
  noise: null                # one value or one per user [1]
  noise_dbm: null            # instead of noise, which is then in watts
  weights: null              # one value or one per user [1]
  serving: null              # n for each user's n strongest RRHs, or a row of 0 and 1 per user; by default all serve all
  antenna_power: null        # limit for each antenna, one value or one per RRH
  total_power: null          # limit for all RRHs together
  min_rates: null            # in bit/s/Hz, one value or one per user
  pooled: null               # true: limits on power and fronthaul hold for the mean over subcarriers [false]
  objective: null            # sum_rate, energy_efficiency, proportional_fair, max_min or min_power [sum_rate]
  user_antennas: null        # A per user; in a file, A consecutive rows unless file.layout has the letter a [1]
  streams: null              # D per user, at most A and by default A
  connection: null           # full, subarray (each antenna is wired to one RF chain), or 0 and 1 for each RRH, antenna and chain [full]
  compression: null          # independent, or multivariate: RRHs cancel each other's quantization noise [independent]
  phase_bits: null           # phase shifter resolution, by default unlimited
  user_circuit_power: null   # for energy efficiency: what each user consumes, in the unit of power [1]
  chain_circuit_power: null  # the same for each RF chain [1]
  # Generated channels get these. With a file, the sizes must be its own, and narrow the readings of inspect and of
  # the deepmimo and sionna layouts; only inspect then takes subcarriers.
  users: null                # K [4]
  rrhs: null                 # R [2]
  antennas: null             # M per RRH; for a file with unequal RRHs side by side, a list [10]
  subcarriers: null          # S that share an analog stage [none]
  uplink_noise: null         # set it, even to 0, for estimated channels behind a given analog stage

scenario: null               # instead of input: paper, cell_free, massive, mmwave or multi_cell [paper]
input: null                  # a file of channels; the keys under file say how to read it
file:
  variable: null             # H, s.H, 'cells{2}', 'H{k,r}', group/H, or '[h1,h2]' for one variable per user
  imag: null                 # the second part: a variable, FILE or FILE:VARIABLE
  parts: null                # what two parts are: cartesian, or magnitude and phase in degrees or radians
  shape: null                # reshape first, last axis fastest
  # The letters: b instances, k users, a their antennas, r RRHs, m antennas, s subcarriers, c real and imaginary part.
  # Axes of one letter merge, as in mkkr. A further axis of antennas is p, since m twice means covariances.
  layout: null               # a letter per axis, such as kmb; or sionna, sionna_uplink or deepmimo
  rrhs: null                 # split the antenna axis into this many consecutive blocks
  users: null                # keep these, counted from 0
  users_per_instance: null   # make instances of this many consecutive users; a remainder is dropped
  convention: null           # hermitian (y = h^H x) or plain (y = Hx) [hermitian]
  skip_nan: false            # skip instances with NaN, infinity or an empty cell, rather than stop
  samples: 128               # channels drawn from each covariance

model: null                  # a checkpoint, a training folder or an export folder [the shipped weights]
device: cpu                  # where torch computes, such as cuda; it must support float64
