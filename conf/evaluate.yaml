defaults: [system, _self_]

output: outputs/evaluate     # a folder, for CSV and plots
effort: fast                 # instant, fast or best
method: null                 # a baseline to show as well, or a list such as [mrt,rzf,local_mmse,wmmse]
instances: 128               # generated channels; of a file, at most this many
seed: 0                      # of generated channels
rounds: 40                   # of the reference
samples: 128                 # with system.uplink_noise: samples that the analog stage is designed on
tradeoff: true               # draw objective against time; with false, training.csv has effort=instant alone
phase_bits: []               # phase shifter resolutions to compare, such as [1,2,3,4,5,6]
