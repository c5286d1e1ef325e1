defaults: [system, _self_]

output: outputs/train
preset: default                                                  # quick, default or full
seed: 0
layers: 10                                                       # how many deep layers, unless the weights are given
steps: ${presets.${preset}.steps}                                # first phase: the deep layers
short_steps: ${presets.${preset}.short_steps}                    # second phase: short stack and adviser; 0 skips it
batch_size: ${presets.${preset}.batch_size}                      # per process
learning_rate: ${presets.${preset}.learning_rate}
instances: ${presets.${preset}.instances}                        # to train on; the reference labels each
validation_instances: ${presets.${preset}.validation_instances}  # held out, to measure the progress
label_rounds: ${presets.${preset}.label_rounds}                  # of the reference, for labels that scale the loss
validation_rounds: 40                                            # of the reference, for validation
validate_every: ${presets.${preset}.validate_every}              # steps between validations and saved states
recipe_candidates: ${presets.${preset}.recipe_candidates}        # random recipes of starts to choose among; 0 for none
recipe_instances: ${presets.${preset}.recipe_instances}          # instances that they are scored on
families: ${presets.${preset}.families}                          # the generated problems; see below
holdout: 0.2                                                     # share of `input` held out for validation
processes: 1                                                     # DDP processes on each node
nodes: 1

# A family is one size and kind of system. Beside the four sizes, it may set:
#   kind         perfect (the default), estimated, wideband, cell_free, massive or mmwave
#   share        how often it is trained on, relative to the others [1]
#   short_share  the same in the second phase [share]
#   batch        its batch size, relative to batch_size [1]
#   objective, user_antennas, streams, connection and compression, as in system.yaml
presets:
  quick:
    steps: 80
    short_steps: ${steps}
    batch_size: 64
    learning_rate: 0.01
    instances: 384
    validation_instances: 24
    label_rounds: 2
    validate_every: 20
    recipe_candidates: 32
    recipe_instances: 64
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2}
  default:
    steps: 600
    short_steps: ${steps}
    batch_size: 128
    learning_rate: 0.006
    instances: 4096
    validation_instances: 96
    label_rounds: 3
    validate_every: 50
    recipe_candidates: 96
    recipe_instances: 384
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, share: 5}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 1}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 4, batch: 0.5}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, kind: estimated}
  full:
    steps: 1600
    short_steps: 2000
    batch_size: 160
    learning_rate: 0.003
    instances: 16000
    validation_instances: 100
    label_rounds: 2
    validate_every: 200
    recipe_candidates: 288
    recipe_instances: 768
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, share: 6, short_share: 30}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 1, share: 1.5}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 4, share: 2, batch: 0.5}
      - {users: 8, rrhs: 4, antennas: 12, rf_chains: 2, share: 3, batch: 0.3}
      - {users: 3, rrhs: 3, antennas: 5, rf_chains: 2}
      - {users: 6, rrhs: 1, antennas: 32, rf_chains: 3, batch: 0.5}
      - {users: 12, rrhs: 3, antennas: 16, rf_chains: 4, share: 0.7, batch: 0.1}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, kind: estimated, share: 2.5}
      - {users: 6, rrhs: 3, antennas: 8, rf_chains: 3, kind: estimated, share: 0.7, batch: 0.4}
      - {users: 4, rrhs: 1, antennas: 4, rf_chains: 4, share: 0.7}
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2, kind: wideband, share: 1.5, batch: 0.15}
      - {users: 2, rrhs: 4, antennas: 6, rf_chains: 3, share: 1.5, batch: 0.4}
      - {users: 3, rrhs: 6, antennas: 8, rf_chains: 2, share: 1.5, batch: 0.2}
      - {users: 4, rrhs: 2, antennas: 8, rf_chains: 8, share: 1.5, batch: 0.2}
      - {users: 8, rrhs: 16, antennas: 1, rf_chains: 1, kind: cell_free, share: 1.5, batch: 0.3}
      - {users: 10, rrhs: 16, antennas: 4, rf_chains: 4, kind: cell_free, share: 2.5, batch: 0.07}
      - {users: 20, rrhs: 36, antennas: 2, rf_chains: 2, kind: cell_free, share: 1, batch: 0.025}
      - {users: 10, rrhs: 1, antennas: 32, rf_chains: 8, kind: massive, share: 1, batch: 0.1}
      - {users: 10, rrhs: 1, antennas: 12, rf_chains: 12, kind: massive, share: 0.7, batch: 0.1}
      - {users: 4, rrhs: 2, antennas: 16, rf_chains: 2, kind: mmwave, share: 1, batch: 0.1}
