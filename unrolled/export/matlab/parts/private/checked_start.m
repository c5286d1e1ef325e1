function start = checked_start(p, given)
%CHECKED_START The four arrays of a design to go on from. Those that the solver does not take are empty.
start = struct('rf', [], 'digital', [], 'quantization', [], 'cancellation', []);
if isempty(given)
    return
end
if ~isstruct(given) || ~isscalar(given) || ~all(isfield(given, {'rf', 'digital', 'quantization'}))
    refuse('value', 'start is %s; give an earlier result, with its rf, digital and quantization', shown(given));
end
R = p.rrhs;  N = p.rf_chains;  B = p.instances;  S = p.subcarriers;
start.rf = checked_field(given, 'rf', [p.antennas, N, R, B], 4);
start.digital = checked_field(given, 'digital', [N, p.users * p.streams, R, B, S], 4);
start.quantization = checked_field(given, 'quantization', [N, N, R, B, S], 4);
if strcmp(p.compression, 'multivariate') && isfield(given, 'cancellation') && ~isempty(given.cancellation)
    start.cancellation = checked_field(given, 'cancellation', [N, N, R, R, B, S], 5);
end
end

function array = checked_field(given, name, shape, instance_axis)
if ~has_shape(given.(name), shape)
    refuse('size', 'start.%s is %s, not numbers of size %s; pass a result for the same sizes', ...
        name, shown(given.(name)), shape_text(shape));
end
array = finite_array(['start.' name], 'value', given.(name), instance_axis);
end
