defaults: [system, _self_]

output: outputs/train                                            # a folder; the same command resumes the run in it
preset: default                                                  # quick, default, full or shipped
seed: 0                                                          # of the first weights, the channels and the batches
layers: 8                                                        # how many, unless the weights are given
steps: ${presets.${preset}.steps}                                # gradient steps
batch_size: ${presets.${preset}.batch_size}                      # per process
learning_rate: ${presets.${preset}.learning_rate}                # Adam's highest; given weights take 0.15 times it
instances: ${presets.${preset}.instances}                        # to train on
validation_instances: ${presets.${preset}.validation_instances}  # held out; fewer where the reference is slow
validation_rounds: 40                                            # of the reference
validate_every: ${presets.${preset}.validate_every}              # steps between validations and saved states
recipe_candidates: ${presets.${preset}.recipe_candidates}        # random biases of starts to choose among; 0 for none
recipe_instances: ${presets.${preset}.recipe_instances}          # instances that they are scored on
families: ${presets.${preset}.families}                          # the generated problems; see below
holdout: 0.2                                                     # share of `input` held out for validation
processes: 1                                                     # DDP processes on each node
nodes: 1                                                         # machines; several need srun or torchrun
short_steps: 0                                                   # for earlier commands: added to steps
label_rounds: null                                               # for earlier commands: has no effect

# A family is one size and kind of system. Beside the four sizes, it may set:
#   kind         perfect (the default), estimated, wideband, cell_free, massive, mmwave or plain
#   share        how often it is trained on, relative to the others [1]
#   batch        its batch size, relative to batch_size [1]
#   objective, user_antennas, streams, connection, compression and serving, as in system.yaml
#   limits       any of mask, antenna_power, total_power, min_rates and pooled, joined by +
presets:
  quick:
    steps: 160
    batch_size: 64
    learning_rate: 0.01
    instances: 2048
    validation_instances: 16
    validate_every: 40
    recipe_candidates: 32
    recipe_instances: 64
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2}
  default:
    steps: 1200
    batch_size: 128
    learning_rate: 0.006
    instances: 16384
    validation_instances: 16
    validate_every: 100
    recipe_candidates: 96
    recipe_instances: 384
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, share: 5}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 1}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 4, batch: 0.5}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, kind: estimated}
  full:
    steps: 2600
    batch_size: 256
    learning_rate: 0.007
    instances: 120000
    validation_instances: 8
    validate_every: 650
    recipe_candidates: 160
    recipe_instances: 1500
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, share: 22}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 1, share: 2}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 4, share: 2, batch: 0.25}
      - {users: 8, rrhs: 4, antennas: 12, rf_chains: 2, share: 2.5, batch: 0.125}
      - {users: 3, rrhs: 3, antennas: 5, rf_chains: 2, batch: 0.5}
      - {users: 6, rrhs: 1, antennas: 24, rf_chains: 3, batch: 0.25}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 8, batch: 0.2}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, kind: estimated, share: 2}
      - {users: 4, rrhs: 2, antennas: 16, rf_chains: 2, kind: mmwave, share: 2, batch: 0.1}
      - {users: 5, rrhs: 6, antennas: 3, rf_chains: 3, kind: cell_free, share: 2, batch: 0.125}
      - {users: 8, rrhs: 6, antennas: 2, rf_chains: 2, kind: cell_free, share: 3.5, batch: 0.2}
      - {users: 9, rrhs: 6, antennas: 3, rf_chains: 3, kind: cell_free, share: 4, batch: 0.1}
      - {users: 13, rrhs: 10, antennas: 3, rf_chains: 3, kind: cell_free, share: 4, batch: 0.04}
      - {users: 8, rrhs: 14, antennas: 1, rf_chains: 1, kind: cell_free, batch: 0.15}
      - {users: 9, rrhs: 15, antennas: 4, rf_chains: 4, kind: cell_free, share: 2, batch: 0.03}
      - {users: 16, rrhs: 32, antennas: 2, rf_chains: 2, kind: cell_free, share: 1.5, batch: 0.015}
      - {users: 12, rrhs: 1, antennas: 24, rf_chains: 6, kind: massive, share: 1.5, batch: 0.06}
      - {users: 9, rrhs: 1, antennas: 28, rf_chains: 9, kind: massive, share: 1.5, batch: 0.04}
      - {users: 5, rrhs: 2, antennas: 8, rf_chains: 3, kind: massive, batch: 0.25}
      - {users: 4, rrhs: 2, antennas: 12, rf_chains: 3, connection: subarray, batch: 0.25}
      - {users: 3, rrhs: 2, antennas: 8, rf_chains: 3, user_antennas: 2, share: 2, batch: 0.15}
      - {users: 2, rrhs: 1, antennas: 16, rf_chains: 4, kind: massive, user_antennas: 4, streams: 3, batch: 0.15}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 2, objective: max_min, share: 3, batch: 0.5}
      - {users: 6, rrhs: 3, antennas: 5, rf_chains: 2, objective: max_min, share: 2, batch: 0.25}
      - {users: 5, rrhs: 7, antennas: 2, rf_chains: 2, kind: cell_free, objective: max_min, batch: 0.15}
      - {users: 6, rrhs: 2, antennas: 8, rf_chains: 2, objective: proportional_fair, share: 1.5, batch: 0.3}
      - {users: 3, rrhs: 2, antennas: 6, rf_chains: 2, kind: mmwave, user_antennas: 2, objective: proportional_fair, share: 0.7, batch: 0.04}
      - {users: 4, rrhs: 1, antennas: 4, rf_chains: 4, kind: plain, share: 3}
      - {users: 9, rrhs: 1, antennas: 9, rf_chains: 9, kind: plain, share: 2.5, batch: 0.15}
      - {users: 12, rrhs: 1, antennas: 6, rf_chains: 6, kind: plain, share: 1.5, batch: 0.15}
      - {users: 6, rrhs: 1, antennas: 18, rf_chains: 18, kind: plain, batch: 0.25}
      - {users: 5, rrhs: 1, antennas: 7, rf_chains: 7, kind: plain, user_antennas: 2, share: 2, batch: 0.12}
      - {users: 3, rrhs: 1, antennas: 12, rf_chains: 12, kind: plain, user_antennas: 4, share: 1.5, batch: 0.06}
      - {users: 5, rrhs: 1, antennas: 5, rf_chains: 5, kind: plain, objective: max_min, batch: 0.3}
      - {users: 7, rrhs: 10, antennas: 2, rf_chains: 2, kind: cell_free, serving: 3, share: 2, batch: 0.06}
      - {users: 8, rrhs: 4, antennas: 3, rf_chains: 3, kind: cell_free, serving: 1, share: 2, batch: 0.1}
      - {users: 4, rrhs: 3, antennas: 9, rf_chains: 3, limits: mask, share: 1.5, batch: 0.2}
      - {users: 5, rrhs: 1, antennas: 12, rf_chains: 5, kind: massive, limits: antenna_power, batch: 0.2}
      - {users: 4, rrhs: 1, antennas: 6, rf_chains: 6, kind: plain, objective: max_min, limits: antenna_power, share: 0.7, batch: 0.2}
      - {users: 6, rrhs: 5, antennas: 2, rf_chains: 2, kind: cell_free, limits: total_power, share: 1.5, batch: 0.15}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 3, objective: sum_rate, limits: min_rates, share: 1.5, batch: 0.25}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 2, objective: min_power, limits: min_rates, batch: 0.25}
      - {users: 5, rrhs: 4, antennas: 2, rf_chains: 2, kind: cell_free, objective: min_power, serving: 3, limits: min_rates, batch: 0.12}
      - {users: 3, rrhs: 2, antennas: 5, rf_chains: 2, kind: mmwave, objective: sum_rate, limits: total_power+antenna_power+pooled, share: 0.7, batch: 0.05}
  shipped:
    steps: 1200
    batch_size: 256
    learning_rate: 0.005
    instances: 80000
    validation_instances: 8
    validate_every: 1200
    recipe_candidates: 0
    recipe_instances: 1500
    families: ${presets.full.families}
