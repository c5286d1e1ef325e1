function answer = has_shape(value, shape)
%HAS_SHAPE Whether a value holds numbers of that size. MATLAB drops trailing axes of length 1.
answer = is_array(value) && ndims(value) <= numel(shape) && ...
    all([size(value), ones(1, numel(shape) - ndims(value))] == shape);
end
