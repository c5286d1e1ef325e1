defaults: [system, _self_]

output: null                 # .npz, .mat or .h5
overwrite: false             # replace an output that holds arrays other than a design
method: network
effort: fast
compile: auto                # use a compiled solver: auto (for large jobs), true or false
rounds: 40                   # of the reference and the baselines
digital_steps: 5
analog_steps: 3
start: null                  # a design file that the reference or a baseline runs from
instances: 16                # of a scenario
seed: 0                      # of a scenario, and for random_rf
