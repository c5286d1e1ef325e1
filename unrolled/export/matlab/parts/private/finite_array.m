function array = finite_array(name, kind, array, instance_axis)
%FINITE_ARRAY An array as full doubles, or the error unrolled:KIND that names the instances with NaN or Inf.
array = full(double(array));
bad = find(~isfinite(array));
if ~isempty(bad)
    shape = [size(array), ones(1, instance_axis)];
    instances = mod(floor((bad - 1) / prod(shape(1:instance_axis - 1))), shape(instance_axis)) + 1;
    refuse(kind, '%s holds NaN or Inf in instances %s; remove or mend them', name, listed(unique(instances)));
end
end
