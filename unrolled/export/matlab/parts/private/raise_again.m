function raise_again(failure)
%RAISE_AGAIN Rethrow an error, but the interpreter's for lack of memory as unrolled:memory.
if any(strcmp(failure.identifier, {'Octave:bad-alloc', 'Octave:out-of-memory', 'MATLAB:nomem', ...
        'MATLAB:array:SizeLimitExceeded'}))
    refuse('memory', 'there is not enough memory; pass fewer instances at a time, or use smaller sizes');
end
rethrow(failure);
end
