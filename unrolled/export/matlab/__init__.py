"""The MATLAB and Octave export: one function around the C solver, for problems of any size."""
