defaults: [system, _self_]

# Where the gains do not fit the default power and noise, the printed commands carry stand-ins for you to replace.
# They are quoted for a POSIX shell, and on Windows for the prompt of cmd.exe.
output: null                 # the design file that the printed commands name [INPUT_design.npz in this folder; .mat for a .mat input]
