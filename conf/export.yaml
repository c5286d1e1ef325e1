defaults: [system, _self_]

output: outputs/export
format: c                    # c, onnx, pt2, or matlab for MATLAB and Octave
effort: null                 # instant, fast or best; by default all
