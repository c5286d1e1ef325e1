output: outputs/reproduce                          # a folder, for the figures and their finished points
preset: quick                                      # quick or full
model: null                                        # a checkpoint, a training folder or an export folder [the shipped weights]
device: cpu                                        # where torch computes
seed: 0                                            # of the channels
figures: [2, 3, 4, 5, 6, 7, 8, 9, 10, user_antennas, fairness, subarray, multivariate]  # the paper's by number, others by name
draws: ${presets.${preset}.draws}                  # channels per point under perfect CSI
geometries: ${presets.${preset}.geometries}        # covariance draws per point under imperfect CSI
samples: ${presets.${preset}.samples}              # per geometry, for every method's analog stage
slots: ${presets.${preset}.slots}                  # fresh channels per geometry, for the result
rounds: ${presets.${preset}.rounds}                # of the reference
feature_draws: ${presets.${preset}.feature_draws}  # channels per point of the named figures
grid:
  snr_db: ${presets.${preset}.grid.snr_db}         # the points of the figures' axes: power over noise
  rf_chains: ${presets.${preset}.grid.rf_chains}   # N
  capacity: ${presets.${preset}.grid.capacity}     # fronthaul in bit/s/Hz
  antennas: ${presets.${preset}.grid.antennas}     # M
  user_antennas: ${presets.${preset}.grid.user_antennas}  # A
  phase_bits: ${presets.${preset}.grid.phase_bits}  # of the figure subarray
  rrhs: ${presets.${preset}.grid.rrhs}             # R, of the figure multivariate

launcher:
  name: processes                                  # processes, submitit_local or slurm
  workers: 2                                       # processes, or submitit jobs
  options: {timeout_min: 600}                      # for submitit; add keys as +launcher.options.slurm_partition=NAME

presets:
  quick:
    draws: 12
    geometries: 6
    samples: 12
    slots: 2
    rounds: 12
    feature_draws: 6
    grid:
      snr_db: [0, 10, 20]
      rf_chains: [1, 2, 4]
      capacity: [2, 5, 8]
      antennas: [4, 10, 16]
      user_antennas: [1, 2]
      phase_bits: [1, 3]
      rrhs: [4, 8]
  full:
    draws: 96
    geometries: 32
    samples: 32
    slots: 3
    rounds: 40
    feature_draws: 32
    grid:
      snr_db: [-5, 0, 5, 10, 15, 20, 25]
      rf_chains: [1, 2, 3, 4, 6, 10]
      capacity: [1, 2, 4, 6, 8, 10]
      antennas: [4, 6, 10, 16, 24]
      user_antennas: [1, 2, 3, 4]
      phase_bits: [1, 2, 3, 4]
      rrhs: [2, 4, 6, 8, 12]
