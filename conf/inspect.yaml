defaults: [system, _self_]

output: null                 # the design file that the printed commands name [INPUT_design.npz in this folder; .mat for a .mat input]
