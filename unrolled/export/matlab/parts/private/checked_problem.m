function p = checked_problem(H, options, plain)
%CHECKED_PROBLEM The channels and options as one checked struct, like Python's Problem.
%   H is K*A x RM x B x S, the limits are R x B or K x B, and rf and error are empty or have all their axes.
%   A PLAIN problem is one of PRECODE, with an RF chain for each antenna.
known = exported();
p = checked_sizes(H, options, plain, known);
p.plain = plain;
p.H = finite_array('H', 'channel', H, 3);
p.mask = [];
if ~ischar(options.connection)
    shape = [p.antennas, p.rf_chains, p.rrhs, p.instances];
    p.mask = checked_mask('connection', options.connection, shape, 'M x N x R', '''full'' or ''subarray''');
    options.connection = 'full';
end
for name = {'objective', 'connection', 'compression'}
    p.(name{1}) = one_of(name{1}, options.(name{1}), known.choices.(name{1}));
end
[p.effort, p.budget] = checked_effort(options.effort, known);
p.fair = any(strcmp(p.objective, known.fair_objectives));
p.phase_bits = 0;
if ~isempty(options.phase_bits)
    p.phase_bits = whole_number('phase_bits', options.phase_bits, known.most.phase_bits);
end
p = with_limits(p, options);
if isempty(options.rf) && ~isempty(options.error) && p.rf_chains == p.antennas && isempty(p.mask)
    options.rf = repmat(invertible_stage(p), [1, 1, p.rrhs]);
end
p.rf = analog_stage(p, options.rf, known.tolerance);
p.error = error_covariance(p, options.error);
p.serving = serving_sets(p, options.serving);
p.start = checked_start(p, options.start);
end

function p = checked_sizes(H, options, plain, known)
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
if plain
    p.rf_chains = p.antennas;
elseif ~isempty(options.rf_chains)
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

function [effort, budget] = checked_effort(value, known)
% As C takes them: the effort's number, and no budget or one with -1 for what is left out.
effort = 0;
budget = zeros(0, 1);
if ~isstruct(value) || ~isscalar(value)
    effort = find(strcmp(one_of('effort', value, known.choices.effort), known.choices.effort)) - 1;
    return
end
names = fieldnames(known.budget);
budget = -ones(numel(names), 1);
for field = fieldnames(value).'
    name = field{1};
    if ~isfield(known.budget, name)
        refuse('value', 'effort has a field %s; a budget has any of %s', shown(name), strjoin(names.', ', '));
    elseif ~isempty(value.(name))
        range = known.budget.(name);
        budget(strcmp(name, names)) = whole_number(['effort.' name], value.(name), range(2), range(1));
    end
end
if budget(1) > 0 && budget(2) > budget(1)
    refuse('value', 'effort has more survivors than starts; set survivors to %d or less', budget(1));
end
end

function wired = wiring(p)
wired = ones(p.antennas, p.rf_chains);
if strcmp(p.connection, 'subarray')
    wired = double(floor((0:p.antennas - 1).' * p.rf_chains / p.antennas) == 0:p.rf_chains - 1);
elseif ~isempty(p.mask)
    wired = double(p.mask);
end
end

function rf = invertible_stage(p)
% It loses nothing. I plus a skew-symmetric matrix is never singular, and 1 and -1 lie on every grid.
wired = wiring(p);
if p.phase_bits
    rf = 2 * triu(wired) - wired;
else
    rf = exp(2i * pi / p.antennas * ((0:p.antennas - 1).' * (0:p.antennas - 1))) .* wired;
end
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
wired = wiring(p);
remedy = 'rf has entries whose modulus is not 1; pass exp(1i * angle(rf))';
if strcmp(p.connection, 'subarray')
    remedy = 'rf is no sub-array stage; give modulus 1 at (m, floor((m-1)*N/M) + 1) and zero elsewhere';
elseif ~isempty(p.mask)
    remedy = 'rf does not fit connection; give modulus 1 where that is true and zero elsewhere';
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
    refuse('option', 'error needs rf, the analog stage through which H was estimated, or rf_chains = %d', ...
        p.antennas);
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

function number = whole_number(name, value, most, least)
if nargin < 4
    least = 1;
end
if ~isnumeric(value) || ~isscalar(value) || ~isreal(value) || ~(value >= least && value <= most) || ...
        value ~= round(value)
    refuse('value', '%s is %s; set it to a whole number from %d to %d', name, shown(value), least, most);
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
    refuse('size', ['H has %d %s and the limit is %d; use fewer, or check that its axes are users, antennas ' ...
        'and instances'], count, what, most);
end
end
