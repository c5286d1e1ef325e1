function answer = in_octave()
%IN_OCTAVE Whether the interpreter is Octave rather than MATLAB.
answer = exist('OCTAVE_VERSION', 'builtin') > 0;
end
