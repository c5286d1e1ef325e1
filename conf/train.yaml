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
recipe_candidates: ${presets.${preset}.recipe_candidates}        # random biases of starts to choose among; 0 also skips
                                                                 # the last fit of the scores
recipe_instances: ${presets.${preset}.recipe_instances}          # to score them on; that fit takes 12 times as many
systems: ${presets.${preset}.systems}                            # how many to draw at random and train on
validation_systems: ${presets.${preset}.validation_systems}      # how many others to validate on
families: ${presets.${preset}.families}                          # your own systems in place of those; see below
loss: null                                                       # reference, or unlabelled as for `input`
label_rounds: null                                               # of the reference on the training instances [4]
label_seconds: ${presets.${preset}.label_seconds}                # for that, per step; fewer instances where it is slow
holdout: 0.2                                                     # share of `input` held out for validation
processes: 1                                                     # DDP processes on each node
nodes: 1                                                         # machines; several need srun or torchrun
short_steps: 0                                                   # for earlier commands: added to steps

# Validation runs the reference once and caches it. If that would take over 13 s, it waits for the second validation,
# and a family that would take over a minute gets fewer instances.
#
# A family is one size and kind of system. Beside the four sizes, it may set:
#   kind         perfect (the default), estimated, wideband, cell_free, massive, mmwave, clustered, rayleigh or plain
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
    label_seconds: 0.25
    validation_instances: 16
    validate_every: 40
    recipe_candidates: 32
    recipe_instances: 64
    systems: 1
    validation_systems: 0
    families:
      - {users: 4, rrhs: 2, antennas: 10, rf_chains: 2}
  default:
    steps: 1200
    batch_size: 96
    learning_rate: 0.006
    instances: 16384
    label_seconds: 0.25
    validation_instances: 32
    validate_every: 200
    recipe_candidates: 96
    recipe_instances: 384
    systems: 100
    validation_systems: 3
    families: []
  full:
    steps: 2000
    batch_size: 96
    learning_rate: 0.005
    instances: 60000
    label_seconds: 0.625
    validation_instances: 32
    validate_every: 500
    recipe_candidates: 160
    recipe_instances: 1500
    systems: 400
    validation_systems: 7
    families: []
  shipped: ${presets.full}
