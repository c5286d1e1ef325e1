defaults: [system, _self_]

output: null                 # .npz, .mat or .h5
overwrite: false             # replace an output that holds arrays other than a design, or a plot that solve did not draw
method: network              # or reference, fully_digital, reduced_rank, random_rf, zero_forcing, min_estimation_error,
                             # or a textbook precoder: mrt, rzf, local_mmse, wmmse
effort: fast                 # of the network: instant, fast or best
budget:                      # what the network spends, where that is to differ from effort=fast
  starts: null               # first guesses at who serves whom
  survivors: null            # how many of the best go on; unused for a fully digital problem
  layers: null               # WMMSE layers; beyond the network's own, its middle one is repeated
                             # for a fully digital problem: the most rounds of each start, at least one
  steps: null                # L-BFGS steps, for the design that wins; for a fully digital problem, its most further rounds
compile: auto                # use a compiled solver: auto (for large jobs), true or false
rounds: 40                   # of the reference and the baselines
digital_steps: 5             # of the paper's Algorithm 1 in each round, and of wmmse
analog_steps: 3              # of its Algorithm 2 between rounds
start: null                  # a design file to go on from
instances: 16                # of a scenario
seed: 0                      # of a scenario, for random_rf and for the simulation

simulate: false              # send symbols with Gaussian quantization noise, and print measured beside promised rates
iq_bits: null                # the same through O-RAN block floating point: a width from 1 to 16, or a list of them
rounding: nearest            # of those mantissas; or truncate, as srsRAN and xRAN do
modulation: 16qam            # or qpsk, 64qam, 256qam
symbols: 48000               # for each stream and subcarrier

plot: null                   # .png, .pdf or .svg: a picture of one instance's design
view:
  instance: null             # its number in the input, counted from 0 [the first]
  array: null                # for beam patterns: [rows,columns], numbered down each column; or M positions [one row]
  spacing: 0.5               # of rows and columns, in wavelengths
  elevation: 0               # of the cut through the patterns, in degrees
  rrhs: null                 # whose patterns to draw, up to 12 [the three that deliver the most rate]
