defaults: [system, _self_]

output: outputs/export       # a folder
format: c                    # c, onnx, pt2, or matlab for MATLAB and Octave
effort: null                 # for onnx and pt2: instant, fast or best [all]; c and matlab always hold all
