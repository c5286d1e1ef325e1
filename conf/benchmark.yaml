defaults: [system, _self_]

output: outputs/benchmark                                # a folder, for JSON and plots
preset: full                                             # full or quick
part: all                                                # solvers, on this system; slot, of precode; or all
effort: fast                                             # of torch, onnx, pt2, scaling and targets; C runs all
seed: 0                                                  # of generated channels
# The solvers are cvxpy, reference, mrt, local_mmse, zero_forcing (or rzf), wmmse, torch, pt2, onnx and c.
solvers: null                                            # a list [all that fit the limit]
# A batch that would exceed the limit is made smaller, to an eighth of the limit if it is timed repeatedly.
limit: ${presets.${preset}.limit}                        # seconds, by forecast, for one batch or export; inf is allowed
batch: ${presets.${preset}.batch}                        # for the throughput; the limit can lower this and the next two
reference_batch: ${presets.${preset}.reference_batch}    # the reference's own, smaller batch
peer_instances: ${presets.${preset}.peer_instances}      # solved one at a time by CVXPY and the reference
rounds: ${presets.${preset}.rounds}                      # of the reference and CVXPY
seconds: ${presets.${preset}.seconds}                    # spent on each repeated measurement
scaling: ${presets.${preset}.scaling}                    # also measure ten times the batch, M, K, R and S, and S = 3276

presets:
  quick: {limit: 20, batch: 1024, reference_batch: 16, peer_instances: 1, rounds: 40, seconds: 0.3, scaling: false}
  full: {limit: 60, batch: 4096, reference_batch: 256, peer_instances: 8, rounds: 40, seconds: 3, scaling: true}
