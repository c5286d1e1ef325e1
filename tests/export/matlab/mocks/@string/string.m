function object = string(text)
%STRING Stands in for MATLAB's class, which Octave lacks.
object = class(struct('text', text), 'string');
end
