function mask = checked_mask(name, value, shape, axes, otherwise_give)
%CHECKED_MASK VALUE as logicals of that SHAPE, which ends in the instances. One mask may stand for all of them.
if ~has_shape(value, shape) && ~has_shape(value, shape(1:end - 1))
    refuse('size', '%s is %s; give true or false in an array %s (x B) = %s, or %s', name, shown(value), axes, ...
        shape_text(shape), otherwise_give);
end
if nnz(value ~= 0 & value ~= 1)
    refuse('value', '%s holds values other than 0 and 1; give true or false', name);
end
mask = repmat(full(value ~= 0), [ones(1, numel(shape) - 1), shape(end) / size(value, numel(shape))]);
end
