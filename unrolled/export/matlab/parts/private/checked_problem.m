function p = checked_problem(H, options)
%CHECKED_PROBLEM The channels and options as one checked struct, like Python's Problem.
%   H is K*A x RM x B x S, the limits are R x B or K x B, and rf and error are empty or have all their axes.
known = exported();
p = checked_sizes(H, options, known);
p.H = finite_array('H', 'channel', H, 3);
for name = {'objective', 'connection', 'compression', 'effort'}
    p.(name{1}) = one_of(name{1}, options.(name{1}), known.choices.(name{1}));
end
p.fair = any(strcmp(p.objective, known.fair_objectives));
p.phase_bits = 0;
if ~isempty(options.phase_bits)
    p.phase_bits = whole_number('phase_bits', options.phase_bits, known.most.phase_bits);
end
p = with_limits(p, options);
p.rf = analog_stage(p, options.rf, known.tolerance);
p.error = error_covariance(p, options.error);
end

function p = checked_sizes(H, options, known)
% Sizes come before any copy, since a sparse H may be far too large to fill in.
most = known.most;
if ~is_array(H) || isempty(H) || ndims(H) > 4
    refuse('channel', 'H is %s; give numbers of size K x RM x B, or K x RM x B x S for subcarriers', shown(H));
end
[rows, columns, p.instances, p.subcarriers] = size(H);
p.rrhs = whole_number('rrhs', options.rrhs, most.rrhs);
p.user_antennas = whole_number('user_antennas', options.user_antennas, most.users);
if mod(columns, p.rrhs)
    refuse('size', 'H has %d columns, no multiple of rrhs = %d; give it the size K x RM x B', columns, p.rrhs);
end
if mod(rows, p.user_antennas)
    refuse('size', 'H has %d rows, no multiple of user_antennas = %d; give K*A rows', rows, p.user_antennas);
end
p.users = rows / p.user_antennas;
p.antennas = columns / p.rrhs;
check_at_most(rows, most.users, 'rows');
check_at_most(p.antennas, most.antennas, 'antennas per RRH');
check_at_most(p.subcarriers, most.subcarriers, 'subcarriers');

p.streams = p.user_antennas;
if ~isempty(options.streams)
    p.streams = whole_number('streams', options.streams, p.user_antennas);
end
if ~isempty(options.rf_chains)
    p.rf_chains = whole_number('rf_chains', options.rf_chains, most.rf_chains);
elseif ~isempty(options.rf)
    p.rf_chains = min([size(options.rf, 2), p.antennas, most.rf_chains]);
else
    p.rf_chains = min(known.usual_rf_chains, p.antennas);
end
if p.rf_chains > p.antennas
    refuse('size', 'rf_chains = %d exceeds the %d antennas per RRH; set it to %d or less', ...
        p.rf_chains, p.antennas, p.antennas);
end
check_at_most(p.subcarriers * p.rrhs * max(rows, p.rf_chains) * max(p.antennas, rows), most.entries, ...
    'entries S*R*max(K,N)*max(M,K) in one instance');
end

function rf = analog_stage(p, rf, tolerance)
if isempty(rf)
    return
end
shape = [p.antennas, p.rf_chains, p.rrhs, p.instances];
if ~has_shape(rf, shape) && ~has_shape(rf, shape(1:3))
    refuse('size', 'rf is %s; give numbers of size M x N x R x B = %s, or one M x N x R for all', ...
        shown(rf), shape_text(shape));
end
rf = finite_array('rf', 'value', rf, 4);
wired = true(p.antennas, p.rf_chains);
remedy = 'rf has entries whose modulus is not 1; pass exp(1i * angle(rf))';
if strcmp(p.connection, 'subarray')
    wired = floor((0:p.antennas - 1).' * p.rf_chains / p.antennas) == 0:p.rf_chains - 1;
    remedy = 'rf is no sub-array stage; give modulus 1 at (m, floor((m-1)*N/M) + 1) and zero elsewhere';
end
if nnz(abs(abs(rf) - wired) > tolerance)
    refuse('value', '%s', remedy);
end
step = 2 * pi / 2^p.phase_bits;
if p.phase_bits && nnz(wired .* abs(angle(rf) - step * round(angle(rf) / step)) > tolerance)
    refuse('value', 'rf has phases off the %d-bit grid; round them or leave phase_bits out', p.phase_bits);
end
rf = repmat(rf, [1, 1, 1, p.instances / size(rf, 4)]);
end

function E = error_covariance(p, E)
if isempty(E)
    return
end
if isempty(p.rf)
    refuse('option', 'error needs rf, the analog stage through which H was estimated; pass both');
end
if p.user_antennas > 1
    refuse('option', 'estimation error is not supported with user_antennas above 1; leave error out');
end
shape = [p.antennas, p.antennas, p.rrhs, p.users, p.instances, p.subcarriers];
if ~has_shape(E, shape)
    refuse('size', 'error is %s; give numbers of size M x M x R x K x B x S = %s', shown(E), shape_text(shape));
end
E = finite_array('error', 'value', E, 5);
% The slack is single precision's rounding, and the error of a perfect estimate is nothing but rounding.
strongest = max(reshape(abs(permute(p.H, [2 1 3 4])), p.antennas, []), [], 1);
slack = 1e-4 * max(reshape(abs(E), p.antennas^2, []), [], 1) + 1e-6 * strongest.^2 + 1e-300;
identity = eye(p.antennas);
for at = 1:numel(slack)
    page = E(:, :, at) / slack(at);
    [~, failed] = chol((page + page') / 2 + identity);
    if failed || nnz(abs(page - page') > 1)
        refuse('value', 'error is not Hermitian positive semidefinite; give covariances in its first two axes');
    end
end
end

function array = finite_array(name, kind, array, instance_axis)
array = full(double(array));
bad = find(~isfinite(array));
if ~isempty(bad)
    shape = [size(array), ones(1, instance_axis)];
    instances = mod(floor((bad - 1) / prod(shape(1:instance_axis - 1))), shape(instance_axis)) + 1;
    refuse(kind, '%s holds NaN or Inf in instances %s; remove or mend them', name, listed(unique(instances)));
end
end

function answer = has_shape(value, shape)
% MATLAB drops trailing axes of length 1.
answer = is_array(value) && ndims(value) <= numel(shape) && ...
    all([size(value), ones(1, numel(shape) - ndims(value))] == shape);
end

function number = whole_number(name, value, most)
if ~isnumeric(value) || ~isscalar(value) || ~isreal(value) || ~(value >= 1 && value <= most) || value ~= round(value)
    refuse('value', '%s is %s; set it to a whole number from 1 to %d', name, shown(value), most);
end
number = full(double(value));
end

function value = one_of(name, value, choices)
if ~ischar(value) || ~isrow(value) || ~any(strcmpi(value, choices))
    refuse('value', '%s is %s; set it to ''%s''', name, shown(value), strjoin(choices, ''' or '''));
end
value = lower(value);
end

function check_at_most(count, most, what)
if count > most
    refuse('size', 'H has %d %s and the limit is %d; use fewer, or check that H is K x RM x B', count, what, most);
end
end
